"""Random JSON documents, and random edits to them, from a seeded generator."""

import copy

KEYS = ["a", "b", "c", "d", "a/b", "~", "", "__x"]
SCALARS = [None, True, False, 0, 1, 2, 2.5, "x", "y", "", 2**70]


def value(rng, depth=2):
    kind = rng.random() if depth else 1
    if kind < 0.3:
        return document(rng, depth - 1)
    if kind < 0.4:
        return [rng.choice(SCALARS) for _ in range(rng.randrange(6))]
    if kind < 0.5:
        return [{"id": n, "v": value(rng, depth - 1)} for n in range(rng.randrange(5))]
    return rng.choice(SCALARS)


def document(rng, depth=2):
    return {key: value(rng, depth) for key in rng.sample(KEYS, rng.randrange(5))}


def edited(rng, data, edits=2):
    data = copy.deepcopy(data)
    for _ in range(rng.randint(1, edits)):
        _edit(rng, data)
    return data


def _edit(rng, target):
    places = list(target) if isinstance(target, dict) else range(len(target))
    place = rng.choice(places) if places else None
    chance = rng.random()
    if places and isinstance(target[place], dict | list) and chance < 0.7:
        _edit(rng, target[place])
    elif places and rng.random() < 0.3:
        del target[place]
    elif isinstance(target, dict):
        target[rng.choice(KEYS)] = value(rng, 1)
    elif places and rng.random() < 0.3:
        target.insert(rng.randrange(len(target)), target.pop(place))
    else:
        keyed = places and isinstance(target[0], dict)
        item = {"id": rng.randrange(4, 9)} if keyed else rng.choice(SCALARS)
        target.insert(rng.randint(0, len(target)), item)
