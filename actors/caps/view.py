"""All that others may read of a live coordinator."""

from collections.abc import Collection, Iterable
from typing import Protocol

from pgbaton.actors.caps.coordinator import Coordinator
from pgbaton.actors.limits import CapLimits


class ReadOnlyCoordinator(Protocol):
    @property
    def address(self) -> str: ...
    @property
    def limits(self) -> CapLimits: ...
    @property
    def members(self) -> Collection[str]: ...  # The addresses of pools.
    @property
    def permits(self) -> Collection[int]: ...
    @property
    def reserve_used(self) -> int: ...
    @property
    def reserve_acquisitions(self) -> int: ...
    @property
    def evictions(self) -> int: ...
    @property
    def exhaustions(self) -> int: ...


def coordinators_among(actors: Iterable[object]) -> list[ReadOnlyCoordinator]:
    return [actor for actor in actors if isinstance(actor, Coordinator)]
