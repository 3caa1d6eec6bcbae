"""What each signal asks for, in each dialect."""

from signal import SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, Signals
from typing import Literal

from pgbaton.actors.runtime.process.stopping import StopMode

Command = Literal["reload", "upgrade", "pause", "resume"]

COMMAND_SIGNALS: dict[str, dict[Signals, Command]] = {
    "pgbaton": {SIGHUP: "reload", SIGUSR2: "upgrade"},
    "pgbouncer": {SIGHUP: "reload", SIGUSR1: "pause", SIGUSR2: "resume"},
}
# During a stop, each of these means "now".
STOP_SIGNALS: dict[str, dict[Signals, StopMode]] = {
    "pgbaton": {SIGTERM: "default", SIGINT: "default"},
    "pgbouncer": {SIGTERM: "wait_for_clients", SIGINT: "wait_for_servers", SIGQUIT: "now"},
}
# A terminal or a service manager sends these to every process, but only the main one acts.
IGNORED_BY_WORKERS = (SIGHUP, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2)
