"""The scripts in `scripts/merge`, in the real sandbox."""

import pytest

from sofadb import jsontext
from sofadb.history.merger import Merger
from sofadb.history.policy import Policy, Script
from sofadb.history.revision import Revision
from sofadb.sandbox.python import PythonSandbox
from sofadb.wire.document import Limits
from tests.processes import CHECKOUT, PATIENCE

NEXT = Script("next", "def merge(*_):\n    return {'passed': True}")
PASSED = {"passed": True}, []


async def merged(name, *sides):
    """The data and the open clashes, or `PASSED` if the script left it to the next one."""
    script = Script(name, (CHECKOUT / "scripts" / "merge" / f"{name}.py").read_text())
    sandbox = PythonSandbox(Limits(script_seconds=PATIENCE))
    try:
        merger = Merger(Policy(scripts=(script, NEXT)), "doc", sandbox)
        verdict = await merger.merge(*(Revision("1-a", (), jsontext.encode(s)) for s in sides))
    finally:
        await sandbox.close()
    assert verdict.failure is None
    return jsontext.decode(verdict.body), [clash.describe()["path"] for clash in verdict.clashes]


@pytest.mark.parametrize(
    ("statuses", "expected"),
    [
        (["new", "shipped", "paid"], ({"status": "shipped", "n": 2}, ["/n"])),
        (["new", "paid", "shipped"], ({"status": "shipped", "n": 2}, ["/n"])),
        (["paid", "paid", "new"], ({"status": "paid", "n": 2}, ["/n"])),
        (["new", "new", "paid"], PASSED),
        (["new", "shipped", "cancelled"], PASSED),
        (["new", {}, None], PASSED),
    ],
)
async def test_a_status_only_moves_forward(statuses, expected):
    sides = [{"status": status, "n": n} for n, status in enumerate(statuses)]
    assert await merged("order_status", *sides) == expected


async def test_a_total_follows_the_merged_lines():
    def order(*ids):
        return {"lines": [{"id": i, "qty": 2, "price": 5} for i in ids], "total": 10 * len(ids)}

    assert await merged("order_total", order(), order(1), order(2)) == (order(1, 2), [])
    assert await merged("order_total", order(), order(1), order(2, 3)) == (order(1, 2, 3), [])
    assert await merged("order_total", order(), order(1), order()) == PASSED


@pytest.mark.parametrize("lines", [None, [1], [{"qty": 1}], [{"qty": True, "price": 1}]])
async def test_a_total_is_left_alone_without_priced_lines(lines):
    assert await merged("order_total", {}, {"total": 7}, {"lines": lines}) == PASSED


@pytest.mark.parametrize(
    ("older", "newer", "expected"),
    [
        ({"t": "foo"}, {"t": "goo"}, ({"t": "foo + goo"}, [])),
        ({"t": "a + b"}, {"t": "a + c"}, ({"t": "a + b + c"}, [])),
        ({"o": {"/~": "a"}}, {"o": {"/~": "b"}}, ({"o": {"/~": "a + b"}}, [])),
        ({"t": "a", "n": 1}, {"t": "b", "n": 2}, ({"t": "a + b", "n": 2}, ["/n"])),
        ({"t": "a"}, {"t": 1}, PASSED),
    ],
)
async def test_clashing_texts_are_joined(older, newer, expected):
    assert await merged("join_texts", {}, older, newer) == expected
