"""Text that does not parse: where, and what to do."""

import json
import random
import re
from pathlib import Path

import pytest

from sofadb import jsontext
from sofadb.errors import BadRequest, SetupError
from sofadb.query.mango.patterns import searcher
from sofadb.textfile import parse_toml
from tests.wording.libraries import assert_own_words


def refusal(text: bytes) -> str:
    with pytest.raises(BadRequest) as caught:
        jsontext.parse(text, "it")
    return caught.value.reason


@pytest.mark.parametrize(
    ("marked", "advice"),
    [
        ('{"a": 1,^}', "remove the comma"),
        ("[1,\n 2,\n^]", "remove the comma"),
        ('{"é🛋": 1 ^"b": 2}', "a comma or a } is missing"),
        ("[1 ^2]", "a comma or a ] is missing"),
        ('{"a" ^1}', "a colon"),
        ("{^a: 1}", "a name in double quotes"),
        ("{^'a': 1}", "straight double quotes"),
        ('{"a": ^“b”}', "straight double quotes"),
        ('{\r\n  ^// why\r\n  "a": 1}', "no comments"),
        ('{"a": ^True}', "lower case"),
        ('{"a": ^NaN}', "no NaN"),
        ('{"a": ^-Infinity}', "no NaN"),
        ('{"a": ^}', "a value is missing"),
        ('{"a": ^012}', "write a number"),
        ('{"a": ^1.}', "write a number"),
        ('{"a": ^nothing}', "text needs double quotes"),
        ("^foo", "text needs double quotes"),
        ('{"a": "x^\ny"}', "line break"),
        ('{"a": "C:^\\data"}', "backslash"),
        ('["\\ud83d\\ude00 ^\\ud800"]', "half a surrogate pair"),
        ('["^\\udc00 and more"]', "half a surrogate pair"),
        ('{"a": "b^', "ends too soon"),
        ('{"a": [1^', "ends too soon"),
        ("{}\n^{}", "more follows"),
    ],
)
def test_bad_json_is_placed_and_explained(marked, advice):
    lines = marked.partition("^")[0].split("\n")
    reason = refusal(marked.replace("^", "").encode())
    assert f"is not valid JSON at line {len(lines)}, column {len(lines[-1]) + 1}: " in reason
    assert advice in reason


def test_a_fault_far_into_a_large_text_is_placed():
    assert "line 400001, column 3: a comma" in refusal(b"[" + b"10,\n" * 400_000 + b"1 2]")


def test_bytes_that_are_not_utf8_are_placed():
    assert "UTF-8 at line 2, column 3" in refusal(b'[\n"a\xff"]')


def test_damaged_json_is_placed_on_the_line_that_python_names():
    dice = random.Random(1)
    whole = json.dumps({"a": [1.5, None, True, {"b": 'é"\\'}], "c": "d"}, indent=1)
    for _ in range(2000):
        at = dice.randrange(len(whole))
        text = whole[:at] + dice.choice(["", *"\"\\:[]{}x0-'\n"]) + whole[at + 1 :]
        try:
            json.loads(text)
        except json.JSONDecodeError as error:
            assert_own_words(reason := refusal(text.encode()))
            # Versions of Python differ on whether a last comma or its bracket is at fault.
            if "remove the comma" not in reason:
                assert re.search(r"at line (\d+)", reason)[1] == str(error.lineno), (text, reason)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a = 1\nnode = hq\n", "line 2, column 8: write a value here, with any text in quotes"),
        ("node = ", "line 1, column 8: write a value"),
        ("a = 1\na = 2\n", "set twice"),
        ("port: 1", "write name = value"),
        ("[rules]\n/a = 'set'", "line 2, column 1: a name belongs here"),
        ('data = "C:\\data"', "backslash"),
        ('a = "b\n', "close the quotes"),
        ("a = 'b", "close the quotes"),
        ("a = [1 2]", "a comma or a ]"),
        ("[rules", "close the heading"),
        ("host = 0.0.0.0", "put text in quotes"),
        ("a = " + "9" * 5000, "too many digits"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_toml_is_explained(text, expected):
    with pytest.raises(SetupError, match=re.escape(expected)):
        parse_toml(text, Path("a.toml"))


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("(a", "do not pair up"),
        ("a)", "do not pair up"),
        ("[a", "not closed"),
        ("*.txt", "write .* for any text"),
        ("[z-a]", "backwards"),
        ("a\\", "backslash starts nothing"),
        (r"\p{Odd}", "Unicode property"),
        (r"\k<a>", "group"),
    ],
)
def test_a_bad_pattern_is_explained(pattern, expected):
    with pytest.raises(BadRequest, match=re.escape(expected)):
        searcher(pattern, bytewise=False)
