"""Pieces of merge policies that several tests share."""

from textwrap import indent

POLICY = "_design/merge"
CASH_OR_CARD = {"not": {"required": ["cash", "card"]}}
ENDLESS = "while True:\n    pass"
JOIN = "return {'v': older['v'] + ' + ' + newer['v']}"


def scripts(**bodies: str) -> dict:
    """A policy with a script for each body of `merge`, in order."""
    head = "def merge(base, older, newer, context):\n"
    chain = [{"name": name, "source": head + indent(body, "    ")} for name, body in bodies.items()]
    return {"scripts": chain}
