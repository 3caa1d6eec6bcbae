"""The shapes of the rows in the metric tables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

from prometheus_client.metrics_core import Metric as Family

from pgbaton.actors.latency import bucket_of
from pgbaton.actors.runtime.base.views import Durations

V = TypeVar("V")
Reading = float | Durations


@dataclass(frozen=True)
class Metric(Generic[V]):
    """With `by`, `read` returns one reading for each value of that label."""

    name: str
    kind: Literal["gauge", "counter", "histogram"]
    help: str
    read: Callable[[V], Reading | Mapping[str, Reading]]
    by: str = ""
    bounds: tuple[float, ...] = ()  # Seconds.

    def family(self, subjects: Iterable[tuple[dict[str, str], V]]) -> Family:
        stem = self.name.removesuffix("_total") if self.kind == "counter" else self.name
        family = Family(stem, self.help, self.kind)
        for labels, subject in subjects:
            found = self.read(subject)
            if isinstance(found, Mapping):
                for value, reading in found.items():
                    self._add(family, {**labels, self.by: value}, reading)
            else:
                self._add(family, labels, found)
        return family

    def _add(self, family: Family, labels: dict[str, str], reading: Reading) -> None:
        if not isinstance(reading, Durations):
            family.add_sample(self.name, labels, reading)
            return
        for bound in self.bounds:
            # The bucket that straddles the bound is left out, so `le` never flatters.
            count = sum(reading.ever[: bucket_of(round(bound * 1e6) + 1)])
            family.add_sample(f"{self.name}_bucket", {**labels, "le": f"{bound:g}"}, count)
        family.add_sample(f"{self.name}_bucket", {**labels, "le": "+Inf"}, reading.count)
        family.add_sample(f"{self.name}_count", labels, reading.count)
        family.add_sample(f"{self.name}_sum", labels, reading.total_us / 1e6)


@dataclass(frozen=True)
class MetricTable(Generic[V]):
    """Metrics of one kind of subject, and the labels that tell those subjects apart."""

    labels: Mapping[str, Callable[[V], str]]
    metrics: Sequence[Metric[V]]

    def labels_of(self, subject: V) -> dict[str, str]:
        return {name: read(subject) for name, read in self.labels.items()}
