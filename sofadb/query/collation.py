"""CouchDB's order of JSON values, as bytes that sort the same way.

null < false < true < numbers < strings (by ICU) < arrays < objects. No key is the start of another,
and `AFTER` appended to one sorts past everything that begins with it.
"""

import struct
import sys
from collections.abc import Callable
from itertools import chain

import icu

from sofadb.jsontext import Json

Collation = Callable[[Json], bytes]

VERSION = f"1/ICU {icu.ICU_VERSION}"
"""Part of every index's signature, so that another collation builds its indexes anew."""
AFTER = b"\xff"
ARRAY = b"\x07"
_END, _NULL, _FALSE, _TRUE, _NUMBER, _STRING, _OBJECT = (bytes([n]) for n in (1, 2, 3, 4, 5, 6, 8))

_sort_key = icu.Collator.createInstance(icu.Locale.getRoot()).getSortKey
_double = struct.Struct(">d").pack


def collate(value: Json) -> bytes:
    kind = type(value)
    if kind is str:
        return _STRING + _sort_key(value)  # type: ignore[no-any-return]
    if kind is int or kind is float:
        return _NUMBER + _number(value)
    if kind is list:
        return ARRAY + b"".join(map(collate, value)) + _END
    if kind is dict:
        return _OBJECT + b"".join(map(collate, chain.from_iterable(value.items()))) + _END
    return _NULL if value is None else _TRUE if value else _FALSE


def collate_raw(value: Json) -> bytes:
    """Erlang's order: numbers < false < null < true < objects < arrays < strings, by code point."""
    kind = type(value)
    if kind is str:
        return b"\x08%b\0\0" % value.encode().replace(b"\0", b"\0\x01")
    if kind is int or kind is float:
        return b"\x02" + _number(value)
    if kind is list:
        return ARRAY + b"".join(map(collate_raw, value)) + _END
    if kind is dict:
        return b"\x06" + b"".join(map(collate_raw, chain.from_iterable(value.items()))) + _END
    return b"\x04" if value is None else b"\x05" if value else b"\x03"


def stem(text: str) -> bytes:
    """What begins the key of every string that begins with this ASCII text."""
    # ICU puts the weights of the base letters first, and a 1 before those of accents and case.
    return collate(text).partition(b"\x01")[0]


def _number(value: int | float) -> bytes:
    """The nearest double, then what a large integer has beyond it."""
    nearest = float(max(-sys.float_info.max, min(sys.float_info.max, value))) + 0.0
    bits = int.from_bytes(_double(nearest))
    head = (bits ^ (2**64 - 1 if nearest < 0 else 2**63)).to_bytes(8)
    rest = value - int(nearest) if isinstance(value, int) else 0
    if rest == 0:
        return head + b"\x80"
    size = (rest.bit_length() + 7) // 8
    tail = size.to_bytes(2) + abs(rest).to_bytes(size)
    return head + (b"\x81" + tail if rest > 0 else b"\x7f" + bytes(255 - byte for byte in tail))
