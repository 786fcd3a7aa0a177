import pytest

from sofadb.query.mango.selector import parse_selector, spelled_out

# A condition on one field, values that pass it, and values that do not.
CONDITIONS = [
    (1, [1, 1.0], [True, "1", [1]]),
    ({"$eq": {"a": 1}}, [{"a": 1}], [{"a": 1, "b": 2}]),
    ({"$ne": 1}, [None, True, 2], [1]),
    ({"$lt": 1}, [None, True, 0.5], [1, "0"]),
    ({"$lte": "a"}, [9, "a", "_"], ["A", []]),
    ({"$gt": "a"}, ["A", "b", [], {}], ["a", 9]),
    ({"$gte": 2**64 + 1}, [2**64 + 1, ""], [2**64]),
    ({"$gt": 1, "$lt": 3}, [2], [1, 3]),
    ({"$in": [1, "a"]}, [1, 1.0, "a", [0, "a"]], [True, "A", []]),
    ({"$in": []}, [], [1, []]),
    ({"$nin": [1]}, [2, [], [2]], [1, [2, 1]]),
    ({"$all": [1, 2]}, [[2, 3, 1]], [[1], 1]),
    ({"$all": []}, [], [[], [1]]),
    ({"$size": 1}, [[None]], ["a", {"a": 1}, []]),
    ({"$mod": [3, -1]}, [-4], [2, "2", -4.5]),
    ({"$type": "number"}, [1, 0.5], [True, "1"]),
    ({"$type": "boolean"}, [False], [0]),
    ({"$type": "null"}, [None], [False]),
    ({"$type": "string"}, [""], [[]]),
    ({"$type": "array"}, [[]], [{}]),
    ({"$type": "object"}, [{}], [[]]),
    ({"$regex": r"b\d"}, ["ab1"], ["B1", ["b1"]]),
    ({"$beginsWith": "ab"}, ["ab", "abc"], ["Ab", "cab", 1]),
    ({"$elemMatch": {"$gt": 1, "$lt": 3}}, [[0, 2]], [[0, 4], [], 2]),
    ({"$allMatch": {"a": 1}}, [[{"a": 1}]], [[{"a": 1}, {}], []]),
    ({"$keyMapMatch": {"$regex": "^a"}}, [{"b": 0, "ab": 0}], [{"b": "a"}, ["a"]]),
    ({"$and": [{"$gt": 1}, {"$lt": 3}]}, [2], [3]),
    ({"$or": [1, {"$gt": 5}]}, [1, 6], [2]),
    ({"$nor": [1, 2]}, [3], [1, 2]),
    ({"$not": {"$gt": 1, "$lt": 3}}, [1, 3], [2]),
    ({"$exists": True}, [None], []),
]


@pytest.mark.parametrize(("condition", "passing", "failing"), CONDITIONS, ids=str)
def test_a_condition_and_its_negation(condition, passing, failing):
    selector, negation = map(parse_selector, ({"f": condition}, {"$not": {"f": condition}}))
    for values, expected in ((passing, True), (failing, False)):
        for value in values:
            assert selector.matches({"f": value}) is expected, value
            assert negation.matches({"f": value}) is not expected, value
    assert not selector.matches({})
    assert negation.matches({}) is (condition == {"$exists": True})


@pytest.mark.parametrize(
    ("field", "doc"),
    [("a.b", {"a": {"b": 1}}), (r"a\.b", {"a.b": 1}), ("a.1", {"a": [0, 1]}), (r"\$a", {"$a": 1})],
)
def test_field_names(field, doc):
    assert parse_selector({field: 1}).matches(doc)
    assert not parse_selector({field: 0}).matches(doc)


# A selector, a document, and whether it matches in a merging database and in a classic one.
KINDS = [
    ({"f": "caf\u00e9"}, {"f": "cafe\u0301"}, True, True),
    ({"f": {"$in": ["caf\u00e9"]}}, {"f": "cafe\u0301"}, True, True),
    ({"_id": "caf\u00e9"}, {"_id": "cafe\u0301"}, False, False),
    ({"$or": [{}]}, {"f": 1}, False, False),
    ({"f": 1, "$not": {"$or": []}}, {"f": 1}, True, True),
    ({"$and": [{}]}, {"f": 1}, True, False),
    ({"f": {"$eq": {"a": 1, "b": 2}}}, {"f": {"b": 2, "a": 1}}, True, False),
    ({"f.a": {"$exists": False}}, {"f": 1}, True, False),
    ({"f.a.b": {"$exists": False}}, {"f": {}}, True, True),
    ({"f": {"$elemMatch": {"$not": {"a": 1}}}}, {"f": [{}]}, False, True),
    ({"f": {"$elemMatch": {"$not": {"a": 1}}}}, {"f": [{"a": 1}]}, False, False),
    ({"_id": {"$gt": {}}}, {"_id": "a"}, False, True),
    ({"f": {"$regex": "^.$"}}, {"f": "é"}, True, False),
    ({"f": {"$regex": "(*UTF8)(?i)^É$"}}, {"f": "é"}, True, True),
    ({r"a\.b": {r"\$c": {"$not": {"$size": 1}}}}, {"a.b": {"$c": []}}, True, True),
]


@pytest.mark.parametrize(("selector", "doc", "merging", "classic"), KINDS, ids=str)
def test_the_corners_of_each_kind_of_database(selector, doc, merging, classic):
    for is_classic, expected in ((False, merging), (True, classic)):
        parsed = parse_selector(selector, is_classic)
        assert parsed.matches(doc) is expected
        assert parse_selector(spelled_out(parsed), is_classic).matches(doc) is expected


@pytest.mark.parametrize(
    ("pattern", "passing", "failing"),
    [
        (r"^\Q1+1 (\E$", "1+1 (", "11 "),
        (r"\Qa.b", "a.b", "axb"),
        (r"^[\Q^]\E]$", "]", "a"),
        (r"\\Q.", r"\Qx", "Q."),
        (r"a\Z", "a\n", "a\n\n"),
        (r"a\z", "a", "a\n"),
        (r"^\x{e9}\cA\e$", "é\x01\x1b", "e"),
        (r"(?<a>.)\k<a>\g{1}", "xxx", "xxy"),
        (r"^\h\v\N[\h]", " \nx\t", " \n\n\t"),
        (r"(?iU)^A.*b", "axb", "b"),
        (r"^a{,2}b{e<=1}c{2}", "a{,2}b{e<=1}cc", "abcc"),
        (r"^[][:digit:]{]\p{Lu}", "{É", "aÉ"),
    ],
)
def test_patterns_are_pcre(pattern, passing, failing):
    selector = parse_selector({"f": {"$regex": pattern}})
    assert selector.matches({"f": passing}) and not selector.matches({"f": failing})
