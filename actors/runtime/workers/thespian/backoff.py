"""How long to wait before starting again what has exited."""

STEADY_S = 10


class Backoff:
    """No pause after a steady run; then longer ones, while each run is short."""

    def __init__(self) -> None:
        self._pause_s = 0.0

    def after(self, lived_s: float) -> float:
        pause_s = 0 if lived_s >= STEADY_S else self._pause_s
        self._pause_s = min(5, max(0.1, pause_s * 2))
        return pause_s
