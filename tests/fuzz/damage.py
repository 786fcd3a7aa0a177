"""Well-formed input with a few things wrong, which gets further into a program than noise does."""

import copy
import json
import os
from random import Random

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

EFFORT = int(os.environ.get("FUZZ_EFFORT", "1"))

# No colon, so no URL: neither a replication nor a schema's $ref is ever given an address.
TEXT = st.text(st.characters(exclude_characters=":"), max_size=12)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=5,
)
DICE = st.randoms(use_true_random=True)

WORDS = [
    *("", " ", "_", "_id", "_rev", "_deleted", "_attachments", "_design/", "_local/", "_local/x"),
    *("a", "gone", "f", "/", "/n", "/list/-", "/list/9", "/_attachments/f", "~", "..", "*", "%"),
    *("\x00", "\r\n", "\ud800", "é", "²", "٣", "😀", "x" * 300, "9" * 5000, "true", "null", "[]"),
    *("0", "-1", "1e999", "0-1", "1-a", "2-b", "3-c", "1-", "9" * 18 + "-a", "9" * 19 + "-a"),
    *("2-a50fadead", "1-a50fac0de", "md5-", "md5-1B2M2Y8AsgTpgAmY7PhCfg=="),
]
NUMBERS = [0, 1, 2, 3, -1, 0.5, 1e308, 2**31, 2**53, 2**62 - 1, 2**63, 2**64, 10**18 - 1, 10**400]
OTHERS = [None, True, False, [], {}, [[]], [None], {"": {}}, json.loads("[" * 250 + "]" * 250)]


def examples(count: int) -> settings:
    """The same examples on every run. None is shrunk, as earlier ones have changed the server."""
    return settings(
        max_examples=count * EFFORT,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


class Damage:
    def __init__(self, dice: Random, junk: object, words: list[str] | None = None) -> None:
        self.dice = dice
        self._junk = junk
        self._words = words or WORDS

    def sometimes(self, chance: float) -> bool:
        return self.dice.random() < chance

    def word(self) -> str:
        return self.dice.choice(self.dice.choice([WORDS, self._words]))

    def _other(self, old: object) -> object:
        """Mostly of the same type, to get past the check of shape."""
        if self.sometimes(0.7) and isinstance(old, str | int):
            if isinstance(old, bool):
                return not old
            return self.word() if isinstance(old, str) else self.dice.choice(NUMBERS)
        pool = self.dice.choice([NUMBERS, OTHERS, [self.word()], [self._junk]])
        return json.loads(json.dumps(self.dice.choice(pool)))

    def value(self, value: object) -> object:
        root = [copy.deepcopy(value)]
        for _ in range(self.dice.choice([0, 1, 1, 1, 2, 4])):
            holder, key = self.dice.choice(_places(root))
            act = 0 if holder is root else self.dice.randrange(6)
            if act < 4:
                holder[key] = self._other(holder[key])
            elif act == 4:
                del holder[key]
            elif isinstance(holder, list):
                holder.append(json.loads(json.dumps(holder[key])))
            else:
                holder[self.word()] = holder.pop(key)
        return root[0]

    def json(self, value: object) -> bytes:
        return json.dumps(self.value(value)).encode()

    def bytes(self, text: bytes) -> bytes:
        at, kind = self.dice.randint(0, len(text)), self.dice.randrange(3)
        if kind == 0:
            return text[:at]
        filling = self.dice.randbytes(2) if kind == 1 else raw(self.word())
        return text[:at] + filling + text[at + self.dice.randrange(4) :]

    def text(self, text: str) -> str:
        return self.bytes(raw(text)).decode(errors="surrogateescape")


def raw(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _places(holder: list | dict, depth: int = 10) -> list[tuple]:
    found = []
    for key in holder if isinstance(holder, dict) else range(len(holder)):
        found.append((holder, key))
        if depth and isinstance(holder[key], list | dict):
            found += _places(holder[key], depth - 1)
    return found
