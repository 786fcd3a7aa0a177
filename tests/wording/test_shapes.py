"""JSON of the wrong shape, and documents that break a schema."""

import pytest

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.history.policy import Policy, parse_policy
from sofadb.merge.entries import Entry
from sofadb.query.mango.request import Query
from sofadb.wire.job import JobSpec


def refusal(shape, value) -> str:
    with pytest.raises(BadRequest) as caught:
        jsontext.parse_as(shape, jsontext.encode(value), "it")
    return caught.value.reason


@pytest.mark.parametrize(
    ("shape", "value", "reason"),
    [
        (Policy, [], "it must be an object, not a list"),
        (Policy, {"moed": 1}, 'it cannot have "moed"; did you mean "mode"?'),
        (Policy, {"mode": "of"}, 'it: mode must be "keys" or "off"; did you mean "off"?'),
        (Policy, {"require_resolve": 1}, "it: require_resolve must be true or false, not a number"),
        (Policy, {"priority": ["a", None]}, "it: priority[1] must be text, not null"),
        (Policy, {"rules": {"/a": "set", "/b": []}}, 'it: rules["/b"] must be text, not a list'),
        (Policy, {"scripts": [{"name": "a"}]}, 'it: scripts[0] needs "source", which is text'),
        (
            Policy,
            {"scripts": [{"x": 1}]},
            'it: scripts[0] cannot have "x": it takes only name and source',
        ),
        (
            Policy,
            {"conflict_field": "_a"},
            "it: conflict_field must be text of 1 to 128 characters that does not start with _",
        ),
        (JobSpec, {"source": 1}, "it: source must be text or an object, not a number"),
        (
            JobSpec,
            {"source": {"headers": {"Cookie": 5}}},
            "it: source.headers.Cookie must be text, not a number",
        ),
        (Query, {"skip": -1}, "it: skip must be a whole number that is at least 0"),
        (
            Query,
            {"skip": 2**62 + 1},
            f"it: skip must be a whole number that is at least 0, and at most {2**62}",
        ),
        (int, 1.0, "it must be a whole number, written without a point or an exponent"),
        (Entry, [], "it must be a list of the form [rev, patch]"),
        (
            Entry,
            ["1-a", [{"path": "a"}]],
            "it: [1][0].path must be a JSON Pointer such as /lines/0",
        ),
    ],
)
def test_a_misfit_is_named_with_what_belongs_there(shape, value, reason):
    assert refusal(shape, value) == reason


def test_a_large_text_is_not_decoded_to_name_a_key():
    value = {"a": ["x" * 200_000], "b": 1}
    assert refusal(dict[str, list[str]], value) == "it: * must be a list, not a number"


@pytest.mark.parametrize("name", ["x" * 100_000, "a` - at `$.rules[...][3].b", "`\n"], ids=len)
def test_an_odd_name_gets_a_short_answer(name):
    assert len(refusal(Policy, {name: 1})) < 400


@pytest.mark.parametrize(
    ("rule", "value", "need"),
    [
        ({"type": "integer"}, "a", "be a whole number"),
        ({"minimum": 0}, -1, "be at least 0"),
        ({"exclusiveMaximum": 1.5}, 2, "be below 1.5"),
        ({"maxLength": 1}, "ab", "have at most 1 character"),
        ({"minItems": 2}, [], "have at least 2 items"),
        ({"required": ["b"]}, {}, 'have "b"'),
        ({"properties": {"c": {}}, "additionalProperties": False}, {"b": 1}, 'not have "b"'),
        ({"enum": ["open", "done"]}, "Done", 'be "open" or "done"; did you mean "done"?'),
        ({"const": None}, 1, "be null"),
        ({"multipleOf": 5}, 1, "be a multiple of 5"),
        ({"pattern": "^a"}, "b", "match the pattern ^a"),
        ({"uniqueItems": True}, [1, 1], "have no item twice"),
        ({"anyOf": [{"type": "string"}, {"minimum": 2}]}, 1, "be text, or be at least 2"),
        ({"oneOf": [{}, {}]}, 1, 'fit only one of the choices under "oneOf"'),
        ({"not": {}}, 1, 'keep to the rule "not"'),
        (False, 1, "be left out"),
        (
            {"propertyNames": {"maxLength": 1}},
            {"bc": 1},
            'not have "bc", as a name must have at most 1 character',
        ),
    ],
)
def test_a_breach_of_the_schema_says_what_is_needed(rule, value, need):
    policy = Policy(schema={"properties": {"a": rule}})
    assert policy.violation({"a": value}) == f"/a breaks the schema: it must {need}"


@pytest.mark.parametrize(
    ("schema", "expected"),
    [
        ({"type": "strin"}, 'schema/type: it must be .*did you mean "string"'),
        ({"required": "a"}, "schema/required: it must be a list"),
        ({"$ref": "#/gone"}, "leads nowhere"),
        ({"$ref": "other.json"}, "leads nowhere"),
        ({"pattern": "("}, 'schema/pattern: it must be in the format "regex"'),
    ],
)
def test_a_bad_schema_is_explained(schema, expected):
    with pytest.raises(BadRequest, match=expected):
        parse_policy(jsontext.encode({"schema": schema}))
