"""The commands that change something. Those that wait have no deadline, as in PgBouncer."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from functools import partial

from pgbaton.actors.runtime.base.errors import ControlError
from pgbaton.actors.runtime.process.control import Control, OperatorState
from pgbaton.actors.runtime.process.stopping import StopMode
from pgbaton.actors.topology.routing import EVERY, database_for
from pgbaton.admin.compat.pgbouncer import CONSOLE_DATABASE
from pgbaton.admin.compat.pgbouncer.config.keys import KEYS
from pgbaton.admin.console.config_rows import MASK
from pgbaton.admin.console.grammar import Call, Command, Handler

_FIRST_POLL_S = 0.005
_LAST_POLL_S = 0.1
_SECRET_KEYS = ("auth_ldap_options",)


def refusal(text: str, detail: str = "") -> ControlError:
    return ControlError(text, "08P01", detail)


def _database(call: Call, verb: str) -> str:
    """EVERY if the command names none."""
    name = call.argument or EVERY
    if name == CONSOLE_DATABASE:
        raise refusal(f"cannot {verb} admin db: {name}")
    if name != EVERY and database_for(call.pooler.control.settings, name) is None:
        raise refusal(f"no such database: {name}")
    return name


async def _check_active(control: Control) -> OperatorState:
    state = await control.state()
    if EVERY in state.paused or state.suspended:
        raise refusal("already suspended/paused")
    return state


async def _until_done(
    control: Control,
    count_left: Callable[[], Awaitable[int]],
    in_force: Callable[[OperatorState], object] = lambda state: True,
) -> None:
    pause_s = _FIRST_POLL_S
    while True:
        left = await count_left()
        if not in_force(await control.state()):
            raise refusal(str(ControlError.resumed_early()))
        if not left:
            return
        await asyncio.sleep(pause_s)
        pause_s = min(pause_s * 2, _LAST_POLL_S)


async def pause_pooler(control: Control, name: str = EVERY) -> None:
    await _check_active(control)
    await control.set_paused(name, True)
    await _until_done(control, partial(control.drain, name), lambda state: name in state.paused)


async def resume_pooler(control: Control) -> None:
    """Databases that were paused by name stay so."""
    changes = [await control.set_paused(EVERY, False), await control.set_suspended(False)]
    if not any(changes):
        raise refusal("pooler is not paused/suspended")


async def _pause(call: Call) -> None:
    await pause_pooler(call.pooler.control, _database(call, "pause"))


async def _resume(call: Call) -> None:
    control = call.pooler.control
    if not (name := call.argument):
        await resume_pooler(control)
    elif name == CONSOLE_DATABASE or not await control.set_paused(_database(call, ""), False):
        raise refusal(f"database {name} is not paused")


async def _suspend(call: Call) -> None:
    control = call.pooler.control
    if (await _check_active(control)).paused:
        raise refusal("cannot suspend with paused databases")
    await control.set_suspended(True)
    await _until_done(control, control.count_unflushed, lambda state: state.suspended)


async def _set_disabled(on: bool, call: Call) -> None:
    if not call.argument:
        raise refusal("a database is required")
    await call.pooler.control.set_disabled(_database(call, "disable"), on)


async def _reconnect(call: Call) -> None:
    await call.pooler.control.reconnect(_database(call, "reconnect") or None)


async def _wait_close(call: Call) -> None:
    control = call.pooler.control
    await _until_done(control, partial(control.count_outdated, _database(call, "wait in")))


async def _kill(call: Call) -> None:
    control = call.pooler.control
    await _check_active(control)
    name = _database(call, "kill")
    for each in [name] if name else {pool.database for pool in await control.reports.pools()}:
        await control.set_paused(each, True)
    await control.kill(name)


async def _kill_client(call: Call) -> None:
    if not re.fullmatch(r"[0-9]{1,18}", call.argument or ""):
        raise refusal("invalid client pointer supplied")
    if not await call.pooler.control.kill_client(int(call.argument or "")):
        raise refusal("client not found")


async def _reload(call: Call) -> None:
    try:
        call.session.warnings += await call.pooler.reload()
    except ControlError as error:
        text = "RELOAD failed, see logs for additional details"
        raise ControlError(text, "F0000", str(error)) from None


async def _shut_down(mode: StopMode, call: Call) -> None:
    call.pooler.shut_down(mode)
    if mode == "now":
        raise ConnectionResetError  # No reply is owed.


async def _set(key: str, call: Call) -> None:
    try:
        call.session.warnings += await call.pooler.set_setting(key, call.argument or "")
    except ControlError as error:
        raise refusal("SET failed", str(error)) from None
    if key in KEYS and not KEYS[key].changeable:
        call.session.warnings.append(f"{key} is unchanged: it takes a restart")


def setter(key: str, value: str) -> Command:
    """The value of an unknown key may be a secret under a misspelt name."""
    secret = key in _SECRET_KEYS or key not in KEYS
    tag = f"SET {key}={MASK if secret else value}"
    return Command(partial(_set, key), tag, secret_argument=secret)


def _entry(name: str, run: Handler, argument: str = "", waits: bool = False) -> dict[str, Command]:
    return {name: Command(run, name.split()[0], argument=argument, open_ended=waits)}


COMMANDS = {
    **_entry("RELOAD", _reload),
    **_entry("PAUSE", _pause, "[<db>]", waits=True),
    **_entry("RESUME", _resume, "[<db>]"),
    **_entry("DISABLE", partial(_set_disabled, True), "<db>"),
    **_entry("ENABLE", partial(_set_disabled, False), "<db>"),
    **_entry("RECONNECT", _reconnect, "[<db>]"),
    **_entry("KILL", _kill, "[<db>]"),
    **_entry("KILL_CLIENT", _kill_client, "<client_id>"),
    **_entry("SUSPEND", _suspend),
    **_entry("SHUTDOWN", partial(_shut_down, "now")),
    **_entry("SHUTDOWN WAIT_FOR_SERVERS", partial(_shut_down, "wait_for_servers")),
    **_entry("SHUTDOWN WAIT_FOR_CLIENTS", partial(_shut_down, "wait_for_clients")),
    **_entry("WAIT_CLOSE", _wait_close, "[<db>]", waits=True),
}
