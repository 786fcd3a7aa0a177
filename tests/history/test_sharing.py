"""Whatever the policy makes of a merge, the fields that hold names merge as sets."""

from random import Random

import msgspec
import pytest

from sofadb.errors import ScriptFailed
from sofadb.history.merger import EMPTY, LOST, Merger
from sofadb.history.policy import Policy
from sofadb.history.revision import Revision
from sofadb.history.sharing import Sharing
from sofadb.jsontext import decode, encode

SHARING = Sharing(("/owner", "/acl/write"), ("/acl/deep/read",))
FIELDS = [Sharing((pointer,)) for pointer in SHARING.writers + SHARING.readers]
SCRIPT = {"scripts": [{"name": "s", "source": ""}]}
POLICIES = [
    {},
    {"mode": "off"},
    {"rules": {"/acl": "atomic", "/owner": "atomic"}},
    {"schema": {"maxProperties": 2}},
    SCRIPT,
]


class Generous:
    """A script that shares with everyone, or else fails."""

    def __init__(self, dice):
        self.dice = dice

    async def run(self, script, arguments):
        if self.dice.random() < 0.3:
            raise ScriptFailed("no", "error")
        return {"owner": "*", "acl": {"write": ["*", "a"], "deep": {"read": "*"}}}

    def check_result(self, script, data):
        pass


def document(dice: Random, malformed: bool) -> dict:
    def holding(**fields):
        if malformed and dice.random() < 0.15:
            return dice.choice([5, [fields], None])
        return {key: value for key, value in fields.items() if dice.random() < 0.8}

    def names():
        odd = [5, ["a", 5], {"a": True}, ""] if malformed else []
        some = dice.sample("abcd", dice.randrange(5))
        return dice.choice([some] * 4 + [dice.choice("abcd"), None, *odd])

    acl = holding(write=names(), deep=holding(read=names()))
    fields = {"owner": names(), "acl": acl, "n": dice.randrange(3)}
    return {key: value for key, value in fields.items() if dice.random() < 0.85}


@pytest.mark.parametrize("malformed", [False, True])
@pytest.mark.parametrize("policy", POLICIES, ids=str)
async def test_a_name_stays_only_if_neither_side_took_it_away(policy, malformed):
    dice = Random(1)
    merger = Merger(msgspec.convert(policy, Policy), "doc", Generous(dice), sharing=SHARING)
    for _ in range(300):
        sides = [document(dice, malformed) for _ in range(3)]
        base, older, newer = (Revision(f"1-{n}", (), encode(s)) for n, s in enumerate(sides))
        base = dice.choice([base, base, EMPTY, LOST])
        result = await merger.merge(base, older, newer)
        for field in FIELDS:
            was, ours, theirs = (field.rights(side).names for side in sides)
            expected = ours & theirs
            if base is not EMPTY and base is not LOST:
                expected |= (ours | theirs) - was
            found = field.rights(decode(result.body)).names
            # Where something else stands in an object's place, its fields name nobody.
            assert found <= expected if malformed else found == expected, sides
        assert not {clash.path for clash in result.clashes} & set(SHARING.paths)


async def test_one_name_stays_without_a_list():
    merger = Merger(Policy(), "doc", None, sharing=SHARING)
    sides = [{"owner": "a"}, {"owner": "b"}, {"owner": "a", "n": 1}]
    result = await merger.merge(*(Revision("1-a", (), encode(side)) for side in sides))
    assert decode(result.body) == {"owner": "b", "n": 1}
