"""Long work as a generator that yields wherever it can be interrupted."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

_T = TypeVar("_T")
Steps: TypeAlias = Generator[None, None, _T]


def finish(steps: Steps[_T]) -> _T:
    """Without interruption."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: _T = end.value
            return result
