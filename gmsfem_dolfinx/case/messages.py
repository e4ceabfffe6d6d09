"""What a run has to tell its user."""

from collections.abc import Iterable


class Messages:
    """Collects notes and warnings, each once. The command's terminal also shows them."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self.say(f"Note: {text}")

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.complain(f"Warning: {text}")

    def tell(self, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> None:
        for text in notes:
            self.note(text)
        for text in warnings:
            self.warn(text)

    def say(self, text: str) -> None:
        """Show a line, if there is a place to."""

    def complain(self, text: str) -> None:
        """Show a line where errors go, if there is a place to."""
