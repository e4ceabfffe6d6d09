"""What a run has to tell its user."""

from collections.abc import Iterable

_MOST_TOLD = 3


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

    def tell_of(self, file: str, notes: Iterable[str], warnings: Iterable[str]) -> None:
        """A file with hundreds of series can have the same to say of each."""
        for texts, tell in (notes, self.note), (warnings, self.warn):
            texts = [*dict.fromkeys(texts)]
            if len(texts) > 2 * _MOST_TOLD:
                texts[_MOST_TOLD:] = [f"{len(texts) - _MOST_TOLD} more remarks are like those."]
            for text in texts:
                tell(f"{file}: {text}")

    def say(self, text: str) -> None:
        """Show a line, if there is a place to."""

    def complain(self, text: str) -> None:
        """Show a line where errors go, if there is a place to."""
