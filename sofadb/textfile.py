"""Reading small text files as editors really save them."""

import json
import tomllib
from pathlib import Path
from typing import Any

from sofadb.errors import SetupError
from sofadb.wording.syntax import bad_toml
from sofadb.wording.system import os_cause


def read_text(path: Path) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, without a byte-order mark or CRLFs."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SetupError(f"cannot read {path}: {os_cause(error)}") from None
    encoding = json.detect_encoding(raw)
    try:
        return raw.decode(encoding).replace("\r\n", "\n")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SetupError(f"{path}, line {line}, is not {encoding}: save it as UTF-8") from None


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place, advice = bad_toml(error, text)
        raise SetupError(f"{path} is not valid TOML at {place}: {advice}") from None
    except ValueError:
        raise SetupError(f"{path} has a number with too many digits, so quote it") from None
    except RecursionError:
        raise SetupError(f"{path} is nested too deeply: use fewer levels") from None
