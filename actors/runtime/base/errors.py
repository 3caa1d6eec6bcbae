"""The error with which an operator's command fails."""


class ControlError(Exception):
    """A command was refused or did not finish; the message says why."""

    def __init__(self, message: str, sqlstate: str = "55000", detail: str = "") -> None:
        super().__init__(message)
        self.sqlstate = sqlstate
        self.detail = detail

    @staticmethod
    def resumed_early() -> "ControlError":
        return ControlError("RESUME came before the pause was complete", "57014")
