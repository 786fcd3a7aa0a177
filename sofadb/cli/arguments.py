"""Arguments that several commands take."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path


def add_data(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        metavar="DIR",
        type=lambda text: Path(_filled(text)),
        help="a data directory that no server is using: give a database's name in place of a URL",
    )


def add_database(parser: ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="a database's URL, or with --data its name")
    add_data(parser)


def add_document(parser: ArgumentParser) -> None:
    parser.add_argument(
        "url",
        metavar="URL/ID",
        help="a database's URL, or with --data its name, and a document's id, "
        "with any / ? or # in the id percent-encoded",
    )
    add_data(parser)


def add_place(parser: ArgumentParser) -> None:
    """Either `--data` or `--store`."""
    place = parser.add_mutually_exclusive_group(required=True)
    place.add_argument("--data", metavar="DIR", type=Path, help="a data directory")
    place.add_argument("--store", metavar="URL", type=_filled, help="a postgresql:// URL")


def _filled(text: str) -> str:
    if not text:
        raise ArgumentTypeError("it is empty")
    return text


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError("must be a whole number, 1 or more")
    return int(text)
