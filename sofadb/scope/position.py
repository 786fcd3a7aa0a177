"""Where a member is in the feed: a sequence number for each name that they answer to.

As text it is `SEQ-EDITION_NAMES`, and `_SEQ_NAMES` again for names that are further on. A name
that it lacks starts at 0, which is how a new role brings its older documents.
"""

import re
from collections.abc import Mapping

_TAG_DIGITS = 12
_TEXT = re.compile(r"([0-9]{1,18})-([0-9]{1,18})_([0-9a-f]*)((?:_[0-9]{1,18}_[0-9a-f]+)*)")

Position = Mapping[str, int]
"""By the names' tags."""


def tag(digest: bytes) -> str:
    return digest.hex()[:_TAG_DIGITS]


def spell(position: Position, edition: int) -> str:
    groups: dict[int, str] = {}
    for name in sorted(position):
        groups[position[name]] = groups.get(position[name], "") + name
    (least, names), *others = sorted(groups.items())
    return f"{least}-{edition}_{names}" + "".join(f"_{seq}_{names}" for seq, names in others)


def parse(text: str, edition: int) -> Position:
    """Empty unless it is of this edition, since other pointers share other documents."""
    found = _TEXT.fullmatch(text)
    if found is None or int(found[2]) != edition:
        return {}
    parts = [found[1], found[3], *found[4].split("_")[1:]]
    return {
        names[at : at + _TAG_DIGITS]: int(seq)
        for seq, names in zip(parts[::2], parts[1::2], strict=True)
        for at in range(0, len(names), _TAG_DIGITS)
    }
