import pytest

from sofadb.history.fold import join_id
from sofadb.merge.values import canonical

HEADS = ("2-b", "10-a")
BODY = '{"é":1.0,"a":[true,null,1e-7,1180591620717411303425,"\\n"]}'.encode()
ENTRIES = b'[["2-b",[{"op":"remove","path":"/a","reason":"changed_removed"}]]]'


def test_the_canonical_spelling_is_pinned():
    assert canonical({"é": 1.0, "a": [True, None, 1e-7, -0.0]}) == (
        b'{"a":[true,null,1e-07,0],"\\u00e9":1}'
    )


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((HEADS, BODY, b"", False), "11-417a66d9b2ca83b3cb9032ac31e0614a"),
        (
            (HEADS[::-1], BODY.replace(b"1.0", b"1"), b"", False),
            "11-417a66d9b2ca83b3cb9032ac31e0614a",
        ),
        ((HEADS, BODY, ENTRIES, False), "11-51af068d34b8bb1b514055b03da037fb"),
        ((HEADS, b"{}", b"", True), "11-141805ecdf130c87ad3779a8b627012f"),
    ],
)
def test_join_ids_are_pinned(arguments, expected):
    assert join_id(*arguments) == expected
