import asyncio

import pytest

from sofadb.query.definitions import definitions
from sofadb.storage.contract import PAGE_BYTES
from tests.query.asking import add_index, find, found


def docs(*numbers):
    return [f"doc-{number}" for number in numbers]


async def chosen(db, selector, **options):
    return (await db.post("_explain", {"selector": selector, **options}))["index"]["name"]


async def test_fields(db):
    await db.write("a", {"x": {"y": 1, "z": 2}, "w": 3})
    assert (await find(db, {}, fields=["x.y", "no.such"]))["docs"] == [{"x": {"y": 1}}]
    assert (await find(db, {}, fields=["x.y", "x"]))["docs"] == [{"x": {"y": 1, "z": 2}}]
    assert (await find(db, {}, fields="all_fields"))["docs"] == [(await db.get("a")).body]


@pytest.mark.parametrize("field", ["n", "_id"])
@pytest.mark.parametrize("way", ["asc", "desc"])
async def test_bookmarks_page_through_a_sort(db, field, way):
    await db.fill(30)
    await add_index(db, "n", "n")
    seen, options = [], {"sort": [{field: way}], "limit": 4, "bookmark": None}
    while (page := await find(db, {"n": {"$mod": [2, 0]}}, **options))["docs"]:
        seen += [doc[field] for doc in page["docs"]]
        options["bookmark"] = page["bookmark"]
    expected = range(0, 30, 2) if field == "n" else docs(*range(0, 30, 2))
    assert seen == sorted(expected, reverse=way == "desc")


async def test_limit_and_skip(db):
    await db.fill(30)
    await add_index(db, "n", "n")
    assert await found(db, {}, sort=["n"]) == docs(*range(25))
    assert await found(db, {}, sort=["n"], skip=28) == docs(28, 29)
    assert await found(db, {}, limit=0) == []


async def test_the_narrowest_index_that_holds_every_match_is_chosen(db):
    await add_index(db, "a", "a")
    await add_index(db, "ab", "a", "b")
    assert await chosen(db, {"a": 1}) == "a"
    assert await chosen(db, {"a": 1, "b": {"$gt": 1}}) == "ab"
    assert await chosen(db, {"a": 1}, sort=["b"]) == "ab"
    assert await chosen(db, {"a": 1, "b": 1}, use_index="a") == "a"
    assert await chosen(db, {"a": 1, "b": 1}, use_index=["_design/a", "a"]) == "a"
    for selector in ({"b": 1}, {"a": {"$exists": False}}, {"a": 1, "_id": "x"}):
        assert await chosen(db, selector) == "_all_docs"
    assert "warning" not in await find(db, {"a": 1})
    assert "ab was not used" in (await find(db, {"a": 1}, use_index="ab"))["warning"]


async def test_a_partial_index_is_used_only_by_name(db):
    await db.fill(6)
    await add_index(db, "odd", "n", partial_filter_selector={"n": {"$mod": [2, 1]}})
    assert await found(db, {"n": {"$gt": 1}}) == docs(2, 3, 4, 5)
    assert await found(db, {"n": {"$gt": 1}}, use_index="odd") == docs(3, 5)


async def test_deleting_an_index(db):
    await add_index(db, "n", "n")
    assert (await db.delete("_index/_design/n/json/n")).status == 200
    assert (await db.delete("_index/n/json/n")).status == 404
    assert (await db.get("_index"))["total_rows"] == 1
    await add_index(db, "n", "n")


async def test_conflicts_are_listed_on_request(db):
    await db.fork("a", {"n": 0}, {"n": 1}, {"n": 2})
    [doc] = (await find(db, {}, conflicts=True))["docs"]
    assert doc["_conflicts"] == (await db.get("a", conflicts=True))["_conflicts"]


async def test_a_selector_sees_conflicts_on_request(db):
    await db.fork("a", {"n": 0}, {"n": 1}, {"n": 2})
    await db.write("b", {"n": 0})
    clashed = {"_conflicts": {"$exists": True}}
    assert await found(db, clashed) == []
    assert await found(db, clashed, conflicts=True) == ["a"]
    await add_index(db, "conflicts", "_conflicts")
    assert await found(db, clashed, conflicts=True) == ["a"]


@pytest.mark.parametrize("way", ["asc", "desc"])
async def test_large_documents_come_whole_and_in_order(db, way):
    for n in range(4):
        await db.write(f"doc-{n}", {"n": n, "text": "x" * (PAGE_BYTES // 2)})
    await add_index(db, "n", "n")
    assert await found(db, {}, sort=[{"n": way}]) == sorted(docs(*range(4)), reverse=way == "desc")


async def test_definitions_are_made_once_for_each_change_of_design(server, db):
    database = await server.catalog.get("db")
    await add_index(db, "a", "a")
    before = definitions(await database.follow_designs())
    await db.fill(1)
    assert definitions(await database.follow_designs()) is before
    await add_index(db, "b", "b")
    assert [each.name for each in definitions(await database.follow_designs()).mango] == ["a", "b"]


async def test_an_indexed_query_reads_only_its_range(db, reads):
    await db.fill(1500)
    await add_index(db, "n", "n")
    await found(db, {"n": 0})
    for selector, options in (
        ({"n": {"$gte": 700, "$lt": 710}}, {}),
        ({"n": {"$lt": 710}}, {"sort": [{"n": "desc"}], "limit": 10}),
        ({"_id": {"$gte": "doc-990"}}, {}),
    ):
        reads.clear()
        answer = await find(db, selector, execution_stats=True, **options)
        assert len(answer["docs"]) == answer["execution_stats"]["total_docs_examined"] == 10
        assert 10 <= len(reads) < 60


async def test_a_runaway_regex_fails_alone(db):
    await db.write("a", {"text": "a" * 200 + "!"})
    query = asyncio.create_task(db.post("_find", {"selector": {"text": {"$regex": "^(a|aa)+$"}}}))
    served = 0
    while not query.done():
        served += await db.has("a")
    assert query.result().error == (400, "timeout")
    assert served > 5


async def test_bad_input_is_refused_with_its_cause(db):
    deep = 1
    for _ in range(110):
        deep = {"a": deep}
    arguments = {"$in": 1, "$all": "", "$size": -1, "$mod": [0, 1], "$type": [], "$exists": 1}
    arguments |= {"$regex": "(", "$beginsWith": 1, "$or": {}, "$not": 1, "$elemMatch": 1, "$no": 1}
    cases = [({"selector": {"a": {name: value}}}, name) for name, value in arguments.items()]
    cases += [
        ({"selector": []}, "selector"),
        ({"selector": deep}, "nested"),
        ({"selector": {"a": {"$regex": "((a{999}){999}){999}"}}}, "too large"),
        ({"limit": -1}, "limit"),
        ({"skip": "1"}, "skip"),
        ({"fields": [1]}, "fields"),
        ({"fields": ["a"] * 1001}, "fields"),
        ({"sort": [{"a": "up"}]}, "sort"),
        ({"sort": ["a"]}, "index"),
        ({"sort": ["a", {"b": "desc"}]}, "direction"),
        ({"bookmark": "é"}, "bookmark"),
        ({"use_index": "none", "allow_fallback": False}, "none"),
        ({"limt": 1}, "limt"),
    ]
    requests = [("_find", {"selector": {}} | body, cause) for body, cause in cases] + [
        ("_index", {}, "index"),
        ("_index", {"index": {"fields": []}}, "fields"),
        ("_index", {"index": {"fields": ["a"]}, "type": "text"}, "type"),
        ("_index", {"index": {"fields": ["a"], "partial_filter_selector": {"$no": 1}}}, "$no"),
    ]
    for path, body, cause in requests:
        answer = await db.post(path, body)
        assert answer.status == 400 and cause in answer["reason"], (cause, answer)


async def test_an_empty_list_alone_finds_nothing(db):
    await db.fill(2)
    for selector in ({"$or": []}, {"$and": []}, {"$nor": []}, {"n": {"$and": []}}):
        assert await found(db, selector) == []
    assert await found(db, {"n": 1, "$or": []}, use_index=None) == docs(1)


async def test_errors_have_couchdbs_names(db):
    for path, body, error in (
        ("_find", {}, "missing_required_key"),
        ("_find", {"selector": {}, "limt": 1}, "invalid_key"),
        ("_find", {"selector": {"$gt": 1}}, "invalid_selector"),
        ("_find", {"selector": {"$text": "a"}}, "not_supported"),
        ("_find", {"selector": {}, "partition": "a"}, "query_parse_error"),
        ("_find", {"selector": {}, "use_index": "a/b/c"}, "invalid_index_name"),
        ("_index", {"index": {"fields": ["a"]}, "partitioned": True}, "query_parse_error"),
        ("_index", {"index": {"fields": ["a"]}, "nmae": "a"}, "invalid_key"),
    ):
        assert (await db.post(path, body)).error == (400, error), body


async def test_an_index_exists_under_any_generated_name(db):
    described = {"fields": {"n": "asc"}, "partial_filter_selector": {"a": 1}}
    design = "_design/" + "0" * 40
    await db.write(design, {"language": "query", "views": {"one": {"map": described}}})
    index = {"fields": ["n"], "partial_filter_selector": {"a": {"$eq": 1}}}
    answer = await db.post("_index", {"index": index, "name": "one"})
    assert (answer["result"], answer["id"]) == ("exists", design)
    others = [await db.post("_index", {"index": index, "name": name}) for name in ("two", "three")]
    assert len({design, *(each["id"] for each in others)}) == 3
    page = await db.get("_index", skip=1, limit=1)
    assert (page["total_rows"], [each["name"] for each in page["indexes"]]) == (4, ["one"])


async def test_explain_shows_the_range(db):
    await add_index(db, "ab", "a", "b")
    query = {"selector": {"a": 1, "b": {"$gt": 2}}, "sort": [{"b": "desc"}]}
    shown = (await db.post("_explain", query))["mrargs"]
    assert shown == shown | {"start_key": [1, "<MAX>"], "end_key": [1, 2], "direction": "rev"}
