"""Calls a class's public coroutine methods in another process, going by their annotations."""

import inspect
from collections.abc import Awaitable, Callable
from functools import cache, partial
from typing import Any, NamedTuple, get_type_hints

from pgbaton.actors.runtime.ipc.rpc import Rpc


class Signature(NamedTuple):
    verb: str
    arguments: Any  # The type of their tuple.
    result: Any


@cache
def signature_of(method: Callable[..., Any]) -> Signature:
    hints = get_type_hints(method)
    result = hints.pop("return")
    return Signature(method.__qualname__, tuple.__class_getitem__(tuple(hints.values())), result)


def _signatures(interface: type) -> dict[str, Signature]:
    methods = inspect.getmembers(interface, inspect.iscoroutinefunction)
    return {name: signature_of(method) for name, method in methods if not name.startswith("_")}


def answer_methods(rpc: Rpc, interface: type, target: object) -> None:
    def run(name: str, arguments: tuple[object, ...]) -> Any:
        return getattr(target, name)(*arguments)

    for name, signature in _signatures(interface).items():
        rpc.answer(signature.verb, signature.arguments, partial(run, name))


class RemoteObject:
    """Has the methods of `interface`. `call` takes a verb, the arguments and the result's type."""

    def __init__(self, interface: type, call: Callable[[str, object, Any], Awaitable[Any]]) -> None:
        self._signatures = _signatures(interface)
        self._call = call

    def __getattr__(self, name: str) -> Callable[..., Awaitable[Any]]:
        if (signature := self._signatures.get(name)) is None:
            raise AttributeError(name)
        return lambda *arguments: self._call(signature.verb, arguments, signature.result)
