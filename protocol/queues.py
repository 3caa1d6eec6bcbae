"""Queue operations of the per-query path. Compiled code inlines the .pxd's equivalents instead."""

from collections import deque
from typing import TypeVar

Item = TypeVar("Item")


def push(queue: deque[Item], item: Item) -> None:
    queue.append(item)


def pop(queue: deque[Item]) -> Item:
    return queue.popleft()


def first(queue: deque[Item]) -> Item:
    return queue[0]


def forget(items: list[Item], count: int) -> None:
    """Drops the first `count`. Compiled, a list that this empties keeps its memory for reuse."""
    del items[:count]


def remove_at(items: list[Item], index: int) -> None:
    del items[index]
