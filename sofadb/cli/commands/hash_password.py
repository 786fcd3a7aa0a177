"""`sofadb hash-password`."""

import sys
from argparse import ArgumentParser, Namespace
from getpass import getpass

from sofadb.cli.terminal import ask
from sofadb.database.system.passwords import PasswordHash
from sofadb.errors import SetupError
from sofadb.wire.document import Limits

DESCRIPTION = (
    "Ask for a password, or read it from standard input, and print its hash. "
    'Put that in the settings file as admins = { NAME = "HASH" }.'
)


def configure(parser: ArgumentParser) -> None:
    """It takes no arguments."""


async def run(options: Namespace) -> int:
    password = _typed_twice() if sys.stdin.isatty() else _piped()
    if not password:
        raise SetupError("the password is empty")
    print(await PasswordHash.of(password, Limits().password_iterations))
    return 0


def _typed_twice() -> str:
    try:
        password, again = ask("Password: ", getpass), ask("Once more: ", getpass)
    except EOFError:
        raise SetupError("no password was typed") from None
    if password != again:
        raise SetupError("the two passwords differ")
    return password


def _piped() -> str:
    try:
        return sys.stdin.buffer.readline().decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise SetupError("the password is not valid UTF-8") from None
