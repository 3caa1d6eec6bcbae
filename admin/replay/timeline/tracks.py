"""Spans of time in bounded memory: when there are too many, the short ones merge."""

from msgspec import Struct


class Span(Struct, array_like=True, gc=False):
    start_us: int
    end_us: int
    client: int = 0  # 0 if there is none, or several.
    backend: int = 0  # Likewise.
    peak: int = 0  # The longest wait before a hold, or the most clients in a queue.
    note: str = ""
    count: int = 1
    filled_us: int = 0

    def absorb(self, later: "Span") -> None:
        self.end_us = max(self.end_us, later.end_us)
        self.client = self.client if self.client == later.client else 0
        self.backend = self.backend if self.backend == later.backend else 0
        self.note = self.note if self.note == later.note else ""
        self.peak = max(self.peak, later.peak)
        self.count += later.count
        self.filled_us += later.filled_us


Track = list[Span]  # In order of time, without overlaps.


class Tracks:
    """Neighbours that fit within one grain merge, so a long span always keeps its detail."""

    def __init__(self, budget: int) -> None:
        self.grain_us = 0
        self._budget = budget
        self._tracks: list[Track] = []
        self._spans = 0

    def new(self) -> Track:
        self._tracks.append([])
        self._budget += 2  # What a track may need however coarse the grain.
        return self._tracks[-1]

    def add(self, track: Track, span: Span) -> None:
        span.filled_us = span.end_us - span.start_us
        self._append(track, span)
        while self._spans > self._budget:
            self._coarsen()

    def _append(self, track: Track, span: Span) -> None:
        if track and span.end_us - track[-1].start_us < self.grain_us:
            track[-1].absorb(span)
        else:
            track.append(span)
            self._spans += 1

    def _coarsen(self) -> None:
        self.grain_us = max(100, 2 * self.grain_us)
        self._spans = 0
        for track in self._tracks:
            spans, track[:] = track[:], []
            for span in spans:
                self._append(track, span)
