"""Measuring JSON without decoding it."""

import json
import random

import pytest

from sofadb import jsontext
from tests.awkward import awkward_value, spelled


def values_in(value) -> int:
    if not isinstance(value, dict | list):
        return 1
    return 1 + (sum(map(values_in, value.values() if isinstance(value, dict) else value)) or 1)


@pytest.mark.parametrize("slice_bytes", [1, 2, 7, 1000])
def test_measures_agree_with_the_decoded_value(monkeypatch, slice_bytes):
    monkeypatch.setattr(jsontext, "_SLICE_BYTES", slice_bytes)
    dice = random.Random(slice_bytes)
    for _ in range(300):
        value = awkward_value(dice)
        text = spelled(value, dice)
        assert json.loads(text) == value
        assert jsontext.count_values(text, 10**9) == values_in(value), text
        assert jsontext.least_bytes(text, 10**9) <= len(jsontext.encode(value)), text


@pytest.mark.parametrize("item", [0, "", [], {}, {"": ""}])
def test_the_least_size_of_the_smallest_values_is_their_size(item):
    text = jsontext.encode([item] * 1000)
    assert len(text) - 2 <= jsontext.least_bytes(text, 10**9) <= len(text)
