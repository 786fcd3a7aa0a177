"""`sofadb merge`."""

import json
from pathlib import Path

import pytest

from sofadb.cli.main import main
from tests.processes import CHECKOUT

DEFINE = "def merge(base, older, newer, context):\n    "


@pytest.fixture
def merge(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(base, older, newer, *flags, encoding="utf-8"):
        files = {"base.json": base, "older.json": older, "newer.json": newer}
        for name, doc in files.items():
            text = json.dumps(doc, indent=1, ensure_ascii=False)
            Path(name).write_text(text, encoding, newline="\r\n")
        code = main(["merge", *files, *flags])
        out, err = capsys.readouterr()
        return code, json.loads(out) if out else None, err

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_documents_saved_from_a_server_merge_cleanly(merge, encoding):
    sides = [{}, {"a": "é"}, {"b": 2, "_conflict_diffs": []}]
    docs = [{"_id": "x", "_rev": f"{n}-a", **side} for n, side in enumerate(sides, 1)]
    assert merge(*docs, encoding=encoding) == (0, {"a": "é", "b": 2}, "")


def test_clashes_are_listed(merge):
    code, doc, err = merge({"a": 0, "b": 0}, {"a": 1}, {"a": 2, "b": 2})
    assert (code, doc) == (1, {"a": 2, "b": 2})
    assert sorted(err.splitlines()) == [
        "clash at /a (both_changed): the older side has 1",
        "clash at /b (changed_removed): the older side has no value",
    ]


def test_a_script_sees_the_id_and_its_prints_are_shown(merge):
    Path("s.py").write_text(DEFINE + "print(context['id'])\n    return {'n': 3}", "utf-16")
    assert merge({}, {"n": 1}, {"_id": "x", "n": 2}, "--script", "s.py") == (0, {"n": 3}, "x\n")


@pytest.mark.parametrize(
    ("body", "error"), [("return older['gone']", "KeyError"), ("return (", "SyntaxError")]
)
def test_a_failed_script_shows_its_traceback(merge, body, error):
    Path("s.py").write_text(DEFINE + body)
    code, doc, err = merge({}, {}, {}, "--script", "s.py")
    assert (code, doc) == (2, None)
    assert 'File "s", line 2' in err
    assert f"sofadb: the script 's' failed: {error}" in err


@pytest.mark.parametrize(
    ("newer", "message"), [([], "must be a JSON object"), ({"_deleted": True}, "is a deleted")]
)
def test_an_unusable_file_is_named(merge, newer, message):
    code, _, err = merge({}, {}, newer)
    assert code == 2
    assert err.startswith(f"sofadb: newer.json {message}")


def test_the_sample_policy(merge):
    def order(qty):
        return {"lines": [{"sku": "a", "qty": qty, "price": 10}], "total": 10 * qty}

    flags = "--policy", str(CHECKOUT / "conf" / "shop-policy.toml")
    assert merge(order(1), order(2), order(3), *flags) == (0, order(4), "")
    code, doc, err = merge({}, {"cash": 1}, {"card": 1}, *flags)
    assert (code, doc, "(invalid)" in err) == (1, {"card": 1}, True)
    code, _, err = merge({}, {}, {"cash": 1, "card": 1}, *flags)
    assert (code, "newer.json: the document breaks the schema" in err) == (2, True)
