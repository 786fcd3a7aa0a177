"""`sofadb hash-password`."""

import getpass
import sys
from argparse import Namespace

from sofadb.cli.command import AddParser
from sofadb.database.passwords import PasswordHash
from sofadb.errors import SetupError
from sofadb.settings import Settings


def register(add_parser: AddParser) -> None:
    parser = add_parser(
        "hash-password",
        help="hash an admin's password for the settings file",
        description="Ask for a password, or read it from standard input, and print its hash. "
        'Put that in the settings file as admins = { NAME = "HASH" }.',
    )
    parser.set_defaults(run=run)


async def run(options: Namespace) -> int:
    if sys.stdin.isatty():
        password = getpass.getpass("Password: ")
        if password != getpass.getpass("Once more: "):
            raise SetupError("the two passwords differ")
    else:
        try:
            password = sys.stdin.buffer.readline().decode("utf-8-sig").rstrip("\r\n")
        except UnicodeDecodeError:
            raise SetupError("the password is not valid UTF-8") from None
    if not password:
        raise SetupError("the password is empty")
    print(await PasswordHash.of(password, Settings().password_iterations))
    return 0
