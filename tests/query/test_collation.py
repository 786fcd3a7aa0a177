import random
import sys
from itertools import pairwise, product

import icu

from sofadb.query.collation import AFTER, collate, stem

ICU = icu.Collator.createInstance(icu.Locale.getRoot())
RANKS = {type(None): 0, bool: 1, int: 2, float: 2, str: 3, list: 4, dict: 5}
NUMBERS = [0, 0.0, 5e-324, 0.5, 1, 1.0, 1e22, 1e23, sys.float_info.max] + [
    base + step
    for base in (2**53, 2**64, 10**23, int(sys.float_info.max), 10**400, 10**4000)
    for step in (-257, -256, -1, 0, 1, 255, 256)
]
NUMBERS += [-number for number in NUMBERS]


def sign(a, b):
    return (a > b) - (a < b)


def compare(a, b):
    if RANKS[type(a)] != RANKS[type(b)] or a is None:
        return sign(RANKS[type(a)], RANKS[type(b)])
    if type(a) is str:
        return ICU.compare(a, b)
    if type(a) is dict:
        return compare([list(item) for item in a.items()], [list(item) for item in b.items()])
    if type(a) is list:
        return next(filter(None, map(compare, a, b)), sign(len(a), len(b)))
    return sign(a, b)


def value(rng, depth=2):
    def text():
        return "".join(rng.choices("aAbé \0_1中😀\uffff", k=rng.randrange(4)))

    match rng.randrange(5 if depth else 3):
        case 0:
            return rng.choice([None, False, True])
        case 1:
            return rng.choice(NUMBERS)
        case 2:
            return text()
        case 3:
            return [value(rng, depth - 1) for _ in range(rng.randrange(3))]
    return {text(): value(rng, depth - 1) for _ in range(rng.randrange(3))}


def test_numbers_of_any_size_sort_exactly():
    for a, b in product(NUMBERS, repeat=2):
        assert sign(collate(a), collate(b)) == sign(a, b), (a, b)


def test_keys_sort_as_their_values_and_none_begins_another():
    rng = random.Random(1)
    for a, b in pairwise(sorted((value(rng) for _ in range(5000)), key=collate)):
        assert compare(a, b) == sign(collate(a), collate(b)), (a, b)
        assert collate(a) == collate(b) or collate(a) + AFTER < collate(b), (a, b)


def test_a_stem_begins_the_key_of_every_longer_string():
    for start, last, rest in product(["", "a", "1 "], range(128), "aZ9·\u0338\u0301中я\uffff\0"):
        text = start + chr(last)
        key = collate(text + rest)
        assert key.startswith(stem(text)) and key >= collate(text), (text, rest)
