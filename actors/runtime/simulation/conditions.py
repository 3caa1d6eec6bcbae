"""How the world around the actors behaves. Times are microseconds."""

from msgspec import Struct
from msgspec.structs import replace

Span = tuple[int, int]  # Drawn uniformly, ends included.


class Conditions(Struct, frozen=True, kw_only=True):
    local_delay_us: Span = (0, 0)  # Between sessions, pools and the runtime.
    coordinator_delay_us: Span = (0, 0)  # To and from coordinators and arbiters.
    connect_us: Span = (4_000, 6_000)
    close_us: Span = (500, 1_500)
    round_trip_us: Span = (100, 300)  # Of a probe, a cancel or a clean-up.
    # Chances, from 0 to 1: for each connect, then for each request.
    connect_failure: float = 0
    vanish: float = 0
    cancel: float = 0
    unfit_checkin: float = 0  # The client leaves its backend unfit for another.
    decline: float = 0  # A request does not run in its batch.
    misfit: float = 0  # A backend cannot take its client's settings, and is replaced.
    extra_step: float = 0  # At each choice that a lease has: it takes the longer way.
    dismiss: float = 0  # Its session is asked to end, or finds that a timeout has run out.
    overload_round: float = 0  # A request finds the pooler behind, so it joins a batch if it can.
    move_failure: float = 0  # A backend cannot travel to another worker.
    # For each envelope between a cap client and the cap server. Stragglers and repeats are
    # overtaken.
    envelope_loss: float = 0
    envelope_repeat: float = 0
    envelope_delay: float = 0
    long_delay_us: Span = (0, 0)

    def without_faults(self) -> "Conditions":
        calm = replace(self, connect_failure=0, vanish=0, cancel=0, unfit_checkin=0, move_failure=0)
        calm = replace(calm, decline=0, misfit=0, extra_step=0, dismiss=0)
        return replace(calm, envelope_loss=0, envelope_repeat=0, envelope_delay=0)
