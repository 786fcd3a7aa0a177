import pytest

from sofadb.history.fold import join_id, other_heads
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
        ((HEADS, BODY, b"", False), "11-edac4f981dbc417a66d9b2ca83b3cb90"),
        (
            (HEADS[::-1], BODY.replace(b"1.0", b"1"), b"", False),
            "11-edac4f981dbc417a66d9b2ca83b3cb90",
        ),
        ((HEADS, BODY, ENTRIES, False), "11-edac4f981dbc51af068d34b8bb1b5140"),
        ((HEADS, b"{}", b"", True), "11-edac4f981dbc141805ecdf130c87ad37"),
    ],
)
def test_join_ids_are_pinned(arguments, expected):
    assert join_id(*arguments) == expected


def test_a_join_is_recognised_from_its_id_and_one_head():
    candidates = ["2-x", "2-b", "3-c", "3-y"]
    for others in (["2-b"], ["2-b", "3-c"]):
        rev = join_id(("10-a", *others), BODY, b"", False)
        assert sorted(other_heads(rev, "10-a", candidates)) == others
        assert other_heads(rev, "10-z", candidates) == []
