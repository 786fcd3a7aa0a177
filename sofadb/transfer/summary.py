"""What an import tells its user."""

import msgspec

from sofadb.transfer.readers.source import Rejected

MAX_LISTED = 1000


class Imported(msgspec.Struct):
    """What became of the rows."""

    created: int = 0
    updated: int = 0
    merged: int = 0
    unchanged: int = 0
    skipped: int = 0
    rejected: int = 0
    with_conflicts: int = 0
    """Of the merged, those that now have conflict entries."""
    without_id: int = 0
    conflicts_left_out: int = 0
    """Of the created, those that had conflict entries in the file."""
    assumed: list[str] = []
    """What was taken for granted or renamed, in sentences."""
    rejections: list[Rejected] = []
    """The first `MAX_LISTED`."""
    error: str | None = None
    """Why the import stopped early."""

    def assume(self, sentence: str) -> None:
        if len(self.assumed) < MAX_LISTED and sentence not in self.assumed:
            self.assumed.append(sentence)

    def headline(self) -> str:
        return (
            f"{self.created} created, {self.updated} updated, {self.merged} merged, "
            f"{self.unchanged} unchanged, {self.skipped} skipped, {self.rejected} rejected"
        )

    def notes(self) -> list[str]:
        notes = {
            "merged, and have conflicts (see `sofadb conflicts`)": self.with_conflicts,
            "had no id, so importing again would double them (see --id-field)": self.without_id,
            "came without their conflict entries, which only replicate and backup carry": (
                self.conflicts_left_out
            ),
        }
        counts = [f"documents that {text}: {count}" for text, count in notes.items() if count]
        return [*self.assumed, *counts]
