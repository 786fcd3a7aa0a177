"""The JSON that other tools write, and compressed files."""

import gzip
import json
import random

import pytest

from sofadb.errors import BadRequest
from sofadb.transfer.readers.splitter import Splitter
from tests.transfer.reading import assumed, read, rows

TEA, JAM = DOCS = [{"_id": "tea", "_rev": "2-c", "docs": [{}]}, {"_id": "jam", "_rev": "1-d"}]
BACKUP = {"name": "@cloudant/couchbackup", "version": "2.11.0", "mode": "full"}
POUCH = {"version": "1.2.6", "db_type": "leveldb", "start_time": "2026", "db_info": {"a": 1}}
MARKER = '{"marker":"@cloudant/couchbackup:resume"}'


def lines(*values):
    return "".join(json.dumps(value, separators=(",", ":")) + "\n" for value in values)


@pytest.mark.parametrize("suffix", ["", ".json", ".jsonl", ".txt"])
@pytest.mark.parametrize(
    "text",
    [
        lines({"docs": DOCS}),
        json.dumps({"new_edits": False, "docs": DOCS}, indent=2),
        lines({"docs": DOCS, "bookmark": "x", "execution_stats": {"a": [1]}}),
        lines({"docs": [TEA]}, {"docs": [JAM]}),
        lines({"total_rows": 2, "rows": [{"id": doc["_id"], "doc": doc} for doc in DOCS]}),
        lines(BACKUP, [TEA], [], [JAM]),
        lines([TEA], [JAM]),
        lines(POUCH, {"docs": [TEA]}, {"seq": 1}, {"docs": [JAM]}, {"seq": "2-g1A"}),
        lines({"docs": DOCS}, {"seq": 2}),
    ],
)
def test_a_dump_is_read_as_its_documents(text, suffix):
    assert read(text, suffix) == read(text.replace("\n", "\r\n").rstrip(), suffix) == DOCS
    assert read(gzip.compress(text.encode()), suffix and f"{suffix}.gz") == DOCS


@pytest.mark.parametrize(
    "docs",
    [
        [{"_id": "a", "docs": DOCS}],
        [{"docs": DOCS, "title": "Manuals"}],
        [{"docs": ["a.pdf"]}],
        [{"docs": DOCS}, {"other": 1}],
        [{"rows": [{"id": 1}], "title": "Seats"}],
        [{"name": "Kettle", "features": [{"type": "Colour"}]}],
        [{"_id": "a", "type": "FeatureCollection", "features": []}],
    ],
)
def test_a_document_with_such_a_list_stays_whole(docs):
    assert read(lines(*docs)) == docs


def test_a_named_format_is_taken_at_its_word():
    doc = {"docs": [{"at": {"$date": 0}}]}
    assert read(lines(doc), format="json") == [doc]


def test_a_resumed_backup_is_whole_wherever_it_broke_off():
    batch = lines(DOCS)
    for cut in range(len(batch)):
        docs = read(lines(BACKUP) + batch[:cut] + MARKER + "\n" + batch)
        assert docs[-2:] == DOCS and all(doc in DOCS for doc in docs), cut


def test_a_broken_batch_costs_only_the_rest_of_its_line():
    large = {"_id": "large", "text": "x" * 200_000}
    text = lines(BACKUP) + lines([large, TEA])[:-9] + "\n" + lines([JAM])
    assert read(text) == [large, 2, JAM]


def test_features_are_documents_even_if_the_type_comes_last():
    feature = {"geometry": None, "id": 1, "properties": {"a": "x" * 600_000}, "type": "Feature"}
    text = json.dumps({"crs": {}, "features": [feature] * 2, "type": "FeatureCollection"})
    assert read(text) == [feature | {"_id": "1"}] * 2
    assert "left out: crs" in assumed(text)


def test_rows_are_found_at_any_pointer_wherever_the_chunks_end():
    rng = random.Random(20)

    def noise(depth=2):
        options = [1, 'a"]}\\', None]
        return rng.choice(options + ([[noise(0)], {"a": noise(depth - 1)}] if depth else []))

    for _ in range(300):
        items = [{"a": noise()} for _ in range(rng.randrange(3))]
        value, steps = items, ()
        for _ in range(rng.randrange(4)):
            before = [noise() for _ in range(rng.randrange(3))]
            step = rng.choice(["a", 'é"/', "", None])
            if step is None:
                value, step = [*before, value, noise()], str(len(before))
            else:
                value = {"x": before, step: value, "y": noise()}
            steps = (step, *steps)
        text, size = json.dumps(value, indent=rng.choice([None, 1])), rng.randint(1, 9)
        splitter = Splitter(steps)
        found = [e for at in range(0, len(text), size) for e in splitter.feed(text[at : at + size])]
        splitter.close()
        assert [json.loads(item) for _, item in found] == items
        assert all(text.split("\n")[line - 1].count(item.split("\n")[0]) for line, item in found)


@pytest.mark.parametrize("steps", [("item",), ("count",), ("page",), ("items", "0"), ()])
def test_a_pointer_to_no_list_says_so(steps):
    with pytest.raises(BadRequest, match="line 1: there is no list"):
        read(lines({"count": 1, "page": {}, "items": [{}]}), rows=steps)


@pytest.mark.parametrize(
    ("extended", "plain"),
    [
        ({"$oid": "65f1"}, "65f1"),
        ({"$numberInt": "-1"}, -1),
        ({"$numberLong": "9007199254740993"}, 9007199254740993),
        ({"$numberDouble": "1.0E+3"}, 1000.0),
        ({"$numberDouble": "-Infinity"}, "-Infinity"),
        ({"$numberDecimal": "4.50"}, 4.5),
        ({"$numberDecimal": "1.00000000000000000001"}, "1.00000000000000000001"),
        ({"$date": "1970-01-01T00:00:01.5Z"}, "1970-01-01T00:00:01.500Z"),
        ({"$date": {"$numberLong": "1500"}}, "1970-01-01T00:00:01.500Z"),
        ({"$date": "1970-01-01T01:00:00.000+0100"}, "1970-01-01T00:00:00Z"),
        ({"$date": -1000}, "1969-12-31T23:59:59Z"),
        ({"$binary": {"base64": "aGk=", "subType": "00"}}, "aGk="),
        ({"$binary": "A" * 22 + "==", "$type": "04"}, "00000000-0000-0000-0000-000000000000"),
        ({"$undefined": True}, None),
        ({"$ref": "a", "$id": {"$oid": "65f1"}}, {"$ref": "a", "$id": "65f1"}),
        *(
            (same, same)
            for same in (
                {"$timestamp": {"t": 1, "i": 2}},
                {"$date": {"$numberLong": str(2**62)}},
                {"$numberLong": "many"},
                {"$binary": []},
                {"$oid": "a", "more": 1},
            )
        ),
    ],
)
def test_extended_json_becomes_plain(extended, plain):
    doc = {"_id": {"$oid": "0a"}, "in": [{"v": extended}], "__v": 0}
    expected = [{"_id": "0a", "in": [{"v": plain}], "v": 0}]
    for text in (lines(doc), lines([doc]), json.dumps(doc, indent="\t")):
        assert json.dumps(read(text)) == json.dumps(expected)


def test_mongodb_ids_of_any_kind_are_taken():
    docs = [{"_id": "a", "_class": "A", "class": 1}, {"_id": {"day": {"$numberInt": "1"}}}]
    assert read(lines(*docs)) == [{"_id": "a", "class_": "A", "class": 1}, {"_id": '{"day":1}'}]


def test_our_own_export_is_never_taken_for_extended_json():
    doc = {"_id": "a", "_rev": "1-a", "at": {"$date": 0}}
    assert read(lines(doc)) == [doc]


def test_gzip_may_have_several_members_and_be_read_twice():
    data = gzip.compress(b"a,b\n1,x\n") + gzip.compress(b"2,y\n")
    for suffix in ("", ".csv.gz"):
        assert read(data, suffix, infer_types=True) == [{"a": 1, "b": "x"}, {"a": 2, "b": "y"}]


def test_bad_gzip_says_what_is_wrong():
    data = gzip.compress(lines(*DOCS).encode())
    with pytest.raises(BadRequest, match="cut short"):
        read(data[:-9])
    with pytest.raises(BadRequest, match="damaged"):
        read(data[:-8] + bytes(8))


def test_a_gzip_bomb_is_stopped_at_the_size_of_a_request():
    found = rows(gzip.compress(b"{}" + b" " * (1 << 20) + b"\n") * 1000)
    assert sum(1 for _ in zip(range(60), found, strict=False)) == 60
    with pytest.raises(BadRequest, match="unpacks to over 64 MiB"):
        list(zip(range(10), found, strict=False))


@pytest.mark.parametrize("text", ["<p>a, b</p>\n<p>c, d</p>", 'oops\n{"a":1,"b":2}\n{"a":1,"b":2}'])
def test_other_text_is_not_taken_for_a_table(text):
    with pytest.raises(BadRequest, match="--format"):
        read(text)
