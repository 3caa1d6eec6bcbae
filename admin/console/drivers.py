"""Statements that drivers send of their own accord, which every dialect answers."""

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.admin.console.grammar import Call, Command, Handler

# No console result holds a float, a date or a schema's name, so every value of these is honoured.
_WITHOUT_EFFECT = (
    "APPLICATION_NAME",
    "DATESTYLE",
    "EXTRA_FLOAT_DIGITS",
    "INTERVALSTYLE",
    "SEARCH_PATH",
    "TIME ZONE",
    "TIMEZONE",
)


async def _accept(call: Call) -> None:
    return None


async def _set_encoding(call: Call) -> None:
    if (call.argument or "").upper().replace("-", "") not in ("UTF8", "UNICODE"):
        raise ControlError("the console speaks only UTF8", "0A000")


async def _begin(call: Call) -> None:
    call.session.in_transaction = True


async def _end(call: Call) -> None:
    call.session.in_transaction = False


async def _deallocate(call: Call) -> None:
    call.session.prepared.pop((call.argument or "").encode(), None)


async def _deallocate_all(call: Call) -> None:
    call.session.prepared.clear()


def _for_anyone(run: Handler, tag: str, argument: str = "") -> Command:
    return Command(run, tag, argument=argument, read_only=True)


DRIVER_COMMANDS = {
    **{f"SET {name}": _for_anyone(_accept, "SET", "<value>") for name in _WITHOUT_EFFECT},
    "SET CLIENT_ENCODING": _for_anyone(_set_encoding, "SET", "<value>"),
    "BEGIN": _for_anyone(_begin, "BEGIN"),
    "COMMIT": _for_anyone(_end, "COMMIT"),
    "ROLLBACK": _for_anyone(_end, "ROLLBACK"),
    "DEALLOCATE": _for_anyone(_deallocate, "DEALLOCATE", "<name>"),
    "DEALLOCATE ALL": _for_anyone(_deallocate_all, "DEALLOCATE ALL"),
}
