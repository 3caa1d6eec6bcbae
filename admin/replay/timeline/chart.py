"""Follows what the pools heard and said, and lays it out in lanes."""

from collections import defaultdict

from pgbaton.actors import messages as m
from pgbaton.actors.pool.state import CONNECTING, LEASED, PoolState
from pgbaton.admin.replay.timeline.tracks import Span, Track, Tracks

SPAN_BUDGET = 150_000
# Beyond this many lanes in a pool, a new backend moves into the lane of a closed one.
OWN_LANES = 64
_BATCHED = "in a batch"


class Lane:
    def __init__(self, tracks: Tracks) -> None:
        self._store = tracks
        self.tracks: defaultdict[str, Track] = defaultdict(tracks.new)  # By kind.
        self.begun: dict[str, Span] = {}

    def begin(self, kind: str, span: Span) -> None:
        self.end(kind, span.start_us)
        self.begun[kind] = span

    def end(self, kind: str, now_us: int) -> Span | None:
        span = self.begun.pop(kind, None)
        if span is not None:
            span.end_us = now_us
            self.mark(kind, span)
        return span

    def end_all(self, now_us: int) -> None:
        for kind in list(self.begun):
            self.end(kind, now_us)

    def mark(self, kind: str, span: Span) -> None:
        self._store.add(self.tracks[kind], span)


class PoolChart:
    def __init__(self, tracks: Tracks) -> None:
        self._tracks = tracks
        self.queue = Lane(tracks)
        self.lanes: list[Lane] = []
        self._vacant: list[Lane] = []
        self._lane_of: dict[int, Lane] = {}
        self._waiting: dict[int, int] = {}  # Since when, by client, oldest first.
        self._on_reserve: set[int] = set()  # Granted, and not yet connecting.
        self._batches: dict[int, list[Span]] = {}  # By backend: the holds to come, in order.

    def resume(self, pool: PoolState, now_us: int, origin_us: int) -> None:
        """Takes up what was under way when the trace began."""
        self._waiting = {each.session: each.since_us - origin_us for each in pool.waiters}
        self._queue_changed(now_us)
        for number, backend in pool.backends.items():
            if backend.reserve_of:
                self._on_reserve.add(number)
            if backend.phase >= CONNECTING:
                self._appear(number, "connect" if backend.phase == CONNECTING else "idle", now_us)
            if backend.phase == LEASED:
                self._lane(number).begin("hold", Span(now_us, now_us, backend.holder, number))
                behind = backend.holders()[1:]
                self._batches[number] = [Span(0, 0, each, number, 0, _BATCHED) for each in behind]

    def step(self, now_us: int, message: m.Message, outputs: list[m.Message]) -> None:
        queued = len(self._waiting)
        giver = self._heard(now_us, message)
        moved = False
        for output in outputs:
            if isinstance(output, m.Lease):
                moved = True
                handed = isinstance(message, m.Checkin) and message.backend == output.backend
                self._leased(now_us, output, giver if handed else 0)
            elif isinstance(output, m.CheckoutFailed):
                moved, client = True, int(output.to)
                waited_us = now_us - self._waiting.pop(client, now_us)
                self.queue.mark("error", Span(now_us, now_us, client, 0, waited_us, output.cause))
            elif isinstance(output, m.OpenBackend):
                self._appear(output.backend, "connect", now_us)
            elif isinstance(output, m.CloseBackend):
                evicted = any(isinstance(other, m.Evicted) for other in outputs)
                span = Span(now_us, now_us, 0, output.backend, 0, output.reason)
                self._lane(output.backend).mark("evict" if evicted else "close", span)
        if queued != len(self._waiting) or (moved and queued):
            self._queue_changed(now_us)

    def finish(self, now_us: int) -> None:
        self._waiting.clear()
        self.queue.end_all(now_us)
        for backend in list(self._lane_of):
            self._vanish(backend, now_us)

    def _heard(self, now_us: int, message: m.Message) -> int:
        """The client that gave a backend back, if any."""
        if isinstance(message, m.Checkout | m.Requeue):
            self._waiting[message.session] = now_us
        elif isinstance(message, m.Checkin) and message.backend in self._lane_of:
            return self._given_back(now_us, message)
        elif isinstance(message, m.Withdraw):
            self._waiting.pop(message.session, None)
        elif isinstance(message, m.BackendOpened):
            lane = self._lane(message.backend)
            lane.end("connect", now_us)
            lane.begin("idle", Span(now_us, now_us, 0, message.backend))
        elif isinstance(message, m.OpenFailed | m.BackendBroke):
            failed = isinstance(message, m.OpenFailed)
            if message.backend in self._lane_of:
                note = "could not connect" if failed else "ended by the server"
                span = Span(now_us, now_us, 0, message.backend, 0, note)
                self._lane(message.backend).mark("error", span)
            if failed:
                self._vanish(message.backend, now_us)
        elif isinstance(message, m.BackendClosed):
            self._vanish(message.backend, now_us)
        elif isinstance(message, m.PermitGranted) and message.reserve:
            self._on_reserve.add(message.backend)
        elif isinstance(message, m.PromoteAnswer) and message.upgraded:
            self._on_reserve.discard(message.backend)
            if message.backend in self._lane_of:
                self._lane(message.backend).end("reserve", now_us)
        return 0

    def _given_back(self, now_us: int, checkin: m.Checkin) -> int:
        """The clients of a batch are drawn one after another, as their statements run."""
        lane, behind = self._lane_of[checkin.backend], self._batches.get(checkin.backend, [])
        if any(span.client == checkin.batch_session for span in behind):
            behind[:] = [span for span in behind if span.client != checkin.batch_session]
            return 0
        held = lane.end("hold", now_us)
        if behind:
            behind[0].start_us = now_us
            lane.begin("hold", behind.pop(0))
        return held.client if held else 0

    def _leased(self, now_us: int, lease: m.Lease, giver: int) -> None:
        client, lane = int(lease.to), self._lane(lease.backend)
        waited_us = now_us - self._waiting.pop(client, now_us)
        if lease.shared and "hold" in lane.begun:
            span = Span(0, 0, client, lease.backend, waited_us, _BATCHED)
            self._batches.setdefault(lease.backend, []).append(span)
            return
        note = f"handed over by client {giver}" if giver else ""
        if lease.shared:
            note = f"first {_BATCHED}, {note}".removesuffix(", ")
        lane.begin("hold", Span(now_us, now_us, client, lease.backend, waited_us, note))
        if giver:
            lane.mark("handoff", Span(now_us, now_us, client, lease.backend, waited_us, note))

    def _queue_changed(self, now_us: int) -> None:
        self.queue.end("wait", now_us)
        if self._waiting:
            first = next(iter(self._waiting))
            self.queue.begin("wait", Span(now_us, now_us, first, 0, len(self._waiting)))

    def _lane(self, backend: int) -> Lane:
        if backend not in self._lane_of:
            if len(self.lanes) < OWN_LANES or not self._vacant:
                self.lanes.append(Lane(self._tracks))
                self._vacant.append(self.lanes[-1])
            self._lane_of[backend] = self._vacant.pop()
        return self._lane_of[backend]

    def _appear(self, backend: int, kind: str, now_us: int) -> None:
        lane = self._lane(backend)
        lane.begin(kind, Span(now_us, now_us, 0, backend))
        if backend in self._on_reserve:
            self._on_reserve.remove(backend)
            lane.begin("reserve", Span(now_us, now_us, 0, backend))

    def _vanish(self, backend: int, now_us: int) -> None:
        lane = self._lane_of.pop(backend, None)
        self._batches.pop(backend, None)
        if lane is not None:
            lane.end_all(now_us)
            self._vacant.append(lane)
