"""What changed between two versions of a document, for people to read."""

from typing import Any

from sofadb.jsontext import Json, Object
from sofadb.merge.clash import to_pointer
from sofadb.merge.values import ABSENT, same

_ALIGNED_BYTES = 16 << 10


def difference(before: Object, after: Object, size: int) -> list[Object]:
    """Rows of `path` and `change` (added, removed or changed), with the `old` and `new` values."""
    rows = []
    for key in {**before, **after}:
        old, new = before.get(key, ABSENT), after.get(key, ABSENT)
        if not same(old, new):
            # deepdiff is slow, so it only sees what is known to differ.
            rows += _inside(key, old, new, size) or [_row([key], old, new)]
    return rows


def _inside(key: str, old: Json, new: Json, size: int) -> list[Object]:
    # Imported here because it would add a tenth of a second to every start.
    from deepdiff import DeepDiff
    from deepdiff.helper import notpresent

    if type(old) is not type(new) or type(old) not in (dict, list):
        return []
    try:
        tree: Any = DeepDiff(
            old,
            new,
            view="tree",
            ignore_private_variables=False,
            threshold_to_diff_deeper=0,
            # Lining up the items of two arrays is quadratic: large ones compare by position.
            zip_ordered_iterables=size > _ALIGNED_BYTES,
        )
    except RecursionError:
        return []
    rows = []
    for levels in tree.values():
        for level in levels:
            old, new = (ABSENT if side is notpresent else side for side in (level.t1, level.t2))
            if not same(old, new):
                rows.append(_row([key, *level.path(output_format="list")], old, new))
    return sorted(rows, key=lambda row: row["path"])


def _row(path: list[Any], old: Json, new: Json) -> Object:
    change = "added" if old is ABSENT else "removed" if new is ABSENT else "changed"
    row = {"path": to_pointer(tuple(map(str, path))), "change": change, "old": old, "new": new}
    return {name: value for name, value in row.items() if value is not ABSENT}
