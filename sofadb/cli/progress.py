"""A bar on standard error, if that is a terminal."""

import sys
from typing import NoReturn

from tqdm import tqdm


def progress_bar(unit: str, total: int | None = None, hidden: bool = False) -> "tqdm[NoReturn]":
    disable = hidden or not sys.stderr.isatty()
    # Scaling suits bytes, but would show five documents as 5.00.
    scaled = unit.startswith("bytes")
    return tqdm(total=total, unit=f" {unit}", unit_scale=scaled, leave=False, disable=disable)


def print_above_bar(line: str) -> None:
    tqdm.write(line, sys.stderr)
