"""Random JSON that is hard on a scanner: strings that look like structure, in many spellings."""

import json
from random import Random

WORDS = [*'[]{},:"\\/ é🛋', '\\"', "\\\\", '"data":"', "data", "docs", "_id", "_attachments"]
_SPACES = ["", "", "", " ", "\r\n\t"]


def awkward_text(dice: Random) -> str:
    return "".join(dice.choices(WORDS, k=dice.choice([0, 1, 1, 2, 6])))


def awkward_value(dice: Random, depth: int = 4):
    kind, count = dice.randrange(5 if depth else 2), dice.randrange(4)
    if kind == 0:
        return dice.choice([None, True, 0, -12, 1.5e300])
    if kind == 1:
        return awkward_text(dice)
    if kind == 2:
        return [awkward_value(dice, depth - 1) for _ in range(count)]
    if kind == 3:
        return {awkward_text(dice): awkward_value(dice, depth - 1) for _ in range(count)}
    return [[[{"data": [[[awkward_value(dice, depth - 1)]]]}]]]


def spelled(value, dice: Random) -> bytes:
    """With members in any order, any spacing, and escapes where none are needed."""

    def letter(one: str) -> str:
        if one == "/" and dice.random() < 0.5:
            return "\\/"
        if one.isascii() and dice.random() < 0.05:
            return dice.choice(["\\u%04x", "\\u%04X"]) % ord(one)
        return json.dumps(one, ensure_ascii=dice.random() < 0.5)[1:-1]

    def bare(value) -> str:
        if isinstance(value, dict):
            members = dice.sample(list(value.items()), len(value))
            return "{" + ",".join(f"{spaced(k)}:{spaced(v)}" for k, v in members) + "}"
        if isinstance(value, list):
            return "[" + (",".join(map(spaced, value)) or dice.choice(_SPACES)) + "]"
        return f'"{"".join(map(letter, value))}"' if isinstance(value, str) else json.dumps(value)

    def spaced(value) -> str:
        return dice.choice(_SPACES) + bare(value) + dice.choice(_SPACES)

    return spaced(value).encode()
