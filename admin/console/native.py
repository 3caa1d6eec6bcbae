"""The commands of the `pgbaton` and `pgdoorman` databases."""

from collections.abc import Iterable

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.trace.commands import TraceAction
from pgbaton.admin.console.drivers import DRIVER_COMMANDS
from pgbaton.admin.console.grammar import Call, Command, ConsoleGrammar, Handler, report
from pgbaton.admin.console.reports import REPORTS, VERSION
from pgbaton.admin.console.resources import RESOURCE_REPORTS
from pgbaton.admin.console.results import Row, columns
from pgbaton.admin.logs.filters import set_log_filter


async def _reload(call: Call) -> None:
    call.session.warnings += await call.pooler.reload()


async def _upgrade(call: Call) -> None:
    if call.pooler.upgrade is None:
        raise ControlError("this pooler cannot be upgraded", "0A000")
    await call.pooler.upgrade()


async def _pause(call: Call) -> None:
    await call.pooler.control.pause(call.argument)


async def _resume(call: Call) -> None:
    await call.pooler.control.resume(call.argument)


async def _reconnect(call: Call) -> None:
    await call.pooler.control.reconnect(call.argument)


async def _flush_logins(call: Call) -> None:
    await call.pooler.control.flush_logins(call.argument)


async def _shut_down(call: Call) -> Iterable[Row]:
    call.pooler.shut_down()
    return [("t",)]


async def _set_log_level(call: Call) -> None:
    try:
        set_log_filter(call.argument or "")
    except ValueError as error:
        raise ControlError(str(error), "42601") from None
    if call.pooler.set_log_filter is not None:
        await call.pooler.set_log_filter(call.argument or "")


async def _help(call: Call) -> Iterable[Row]:
    return [
        (f"{name} {command.argument}".rstrip() + f": {command.summary}",)
        for name, command in NATIVE.commands.items()
        if command.summary
    ]


def _unknown(keyword: str) -> ControlError:
    if keyword == "SET":
        return ControlError("usage: SET log_level = '<filter>'", "42601")
    kind = "SHOW query" if keyword == "SHOW" else "query"
    return ControlError(f"Unsupported {kind} against the admin database", "58000")


def _on_database(run: Handler, tag: str, summary: str) -> Command:
    return Command(run, tag, argument="[database]", summary=summary)


def _trace(action: TraceAction, summary: str) -> Command:
    async def run(call: Call) -> Iterable[Row]:
        return [(path,) for path in await call.pooler.control.trace(action)]

    return Command(run, "TRACE", columns("file:t"), summary=summary)


NATIVE = ConsoleGrammar(
    {
        **DRIVER_COMMANDS,
        **REPORTS,
        **RESOURCE_REPORTS,
        "SHOW HELP": report(_help, "item:t", "this list"),
        "SET LOG_LEVEL": Command(
            _set_log_level, "SET", argument="<filter>", summary="change what is logged"
        ),
        "RELOAD": Command(_reload, "RELOAD", summary="read the config file again"),
        "PAUSE": _on_database(_pause, "PAUSE", "lend no backends, and wait until all are back"),
        "RESUME": _on_database(_resume, "RESUME", "end a pause"),
        "RECONNECT": _on_database(_reconnect, "RECONNECT", "replace every backend once it is free"),
        "FLUSH LOGINS": Command(
            _flush_logins, "FLUSH", argument="[user]", summary="ask PostgreSQL at the next login"
        ),
        "TRACE START": _trace("start", "record every message to a file in trace_dir"),
        "TRACE STOP": _trace("stop", "end that recording"),
        "TRACE DUMP": _trace("dump", "write the flight recorder's recent past to trace_dir"),
        "UPGRADE": Command(_upgrade, "UPGRADE", summary="hand over to the installed code"),
        "SHUTDOWN": Command(
            _shut_down, "SHUTDOWN", columns("success:t"), summary="finish transactions and exit"
        ),
    },
    _unknown,
    {
        b"server_version": VERSION.encode(),
        b"server_encoding": b"UTF8",
        b"client_encoding": b"UTF8",
        b"DateStyle": b"ISO, MDY",
        b"TimeZone": b"UTC",
        b"integer_datetimes": b"on",
        b"standard_conforming_strings": b"on",
    },
)
