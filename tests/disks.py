"""Damaging a data directory, as a failing disk would."""

import random
from contextlib import contextmanager
from pathlib import Path

from sofadb.storage.leveldb.logs import logs_in


def noise(seed: object, length: int = 3000) -> str:
    """Text that does not compress, and so can be found in a table."""
    return random.Random(str(seed)).randbytes(length // 2).hex()


def log_of(directory: Path) -> Path:
    return logs_in(directory / "leveldb")[-1]


def manifest_of(directory: Path) -> Path:
    return directory / "leveldb" / (directory / "leveldb" / "CURRENT").read_text().strip()


def overwrite(path: Path, place: int, content: bytes) -> None:
    with path.open("r+b") as file:
        file.seek(place if place >= 0 else path.stat().st_size + place)
        file.write(content)


def flip(path: Path, place: int) -> None:
    overwrite(path, place, bytes([path.read_bytes()[place] ^ 1]))


def find(directory: Path, text: str | bytes, pattern: str = "leveldb/*.ldb") -> tuple[Path, int]:
    """Where the middle of this text is, in the newest file that has it."""
    content = text.encode() if isinstance(text, str) else text
    for path in sorted(directory.glob(pattern), reverse=True):
        data = path.read_bytes()
        for start in range(len(content) // 2, len(content) - 16):
            if (place := data.find(content[start : start + 16])) >= 0:
                return path, place
    raise AssertionError("no file has the text")


@contextmanager
def flipped(path: Path, place: int):
    """Servers in the test's process must be consistent again when they stop."""
    flip(path, place)
    try:
        yield
    finally:
        if path.exists():
            flip(path, place)


def tree(directory: Path) -> dict[str, bytes]:
    """Without the files that any attempt to open it rewrites."""
    paths = [path for path in directory.rglob("*") if path.is_file()]
    return {
        str(path.relative_to(directory)): path.read_bytes()
        for path in paths
        if not path.name.startswith("LO")
    }
