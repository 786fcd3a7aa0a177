"""Choosing the index for a Mango query, and the ranges of it that can hold a match."""

from collections.abc import Iterable
from functools import partial
from itertools import dropwhile, takewhile

import msgspec

from sofadb.errors import BadRequest
from sofadb.jsontext import Json
from sofadb.query.collation import AFTER, ARRAY, collate
from sofadb.query.definitions import MangoIndex
from sofadb.query.mango.operators import COMPARISONS
from sofadb.query.mango.ranges import EVERYTHING, Ranges, collated, has_one_place, of_ids, ranges_of
from sofadb.query.mango.selector import Field, Selector, Test, required_tests, requires

ID: Field = ("_id",)
_HIGHEST = "<MAX>"
_BOUNDING = ("$eq", "$beginsWith", "$exists", *COMPARISONS)
_ONE_DOCUMENT = 1000
"""The narrowness of a lookup by id, which no index can beat."""
_LISTED_DOCUMENTS = 999


class Plan(msgspec.Struct, frozen=True):
    index: MangoIndex | None
    """None is the documents themselves, in order of id."""
    ranges: Ranges
    narrowness: int
    """Two for each field that is held to one value, and one for a field held to some ranges."""


def plan(
    selector: Selector,
    sort: list[Field],
    indexes: Iterable[MangoIndex],
    asked: list[str],
    classic: bool,
) -> Plan:
    """`asked` is `use_index`: a design document's id, and perhaps a name."""
    tests = [test for test in required_tests(selector) if not test.negated]
    hopeless = any(test.operator in ("$in", "$all") and not test.argument for test in tests)
    given = {ID, ("_rev",), *sort}
    fixed = {test.field for test in tests if _is_point(test)}
    # An index leaves out documents that lack one of its fields, and a partial one yet more.
    usable = [
        index
        for index in indexes
        if (hopeless or all(field in given or requires(selector, field) for field in index.fields))
        and _sorts(index.fields, sort, fixed, classic)
    ]
    plans = [_by_index(index, selector, tests) for index in usable if is_asked_for(index, asked)]
    if not plans:
        plans = [_by_id(selector, tests)] if sort in ([], [ID]) else []
        plans += [_by_index(index, selector, tests) for index in usable if not index.partial]
    if not plans:
        raise BadRequest("no index has the fields of this sort: create one", "no_usable_index")
    bounded = {test.field for test in tests if test.operator in _BOUNDING}
    best = min(plans, key=partial(_couchdb_rank, bounded)) if classic else max(plans, key=_merit)
    return Plan(best.index, [], _ONE_DOCUMENT) if hopeless else best


def is_asked_for(index: MangoIndex, asked: list[str]) -> bool:
    return asked in ([index.design], [index.design, index.name])


def shown_ends(plan: Plan, selector: Selector) -> tuple[Json, Json]:
    """The range as keys, for people. An open end is `_HIGHEST`, or is left out."""
    tests = [test for test in required_tests(selector) if not test.negated]
    low: list[Json] = []
    high: list[Json] = []
    for field in plan.index.fields if plan.index else [ID]:
        own = {test.operator: test.argument for test in tests if test.field == field}
        if "$beginsWith" in own:
            own = {"$gte": own["$beginsWith"], "$lte": own["$beginsWith"] + "\uffff"} | own
        low += [own[name] for name in ("$eq", "$gt", "$gte") if name in own][:1]
        high += [own[name] for name in ("$eq", "$lt", "$lte") if name in own][:1]
        if "$eq" not in own:
            break
    high.append(_HIGHEST)
    return (low, high) if plan.index else (low[0] if low else None, high[0])


def _merit(plan: Plan) -> tuple[int, int]:
    """The narrowest range, and then the fewest fields."""
    return plan.narrowness, -len(plan.index.fields) if plan.index else 0


def _couchdb_rank(bounded: set[Field], plan: Plan) -> tuple[int, int, str, str]:
    """Without a sort the index decides the order, so an app can see which one CouchDB chose."""
    if (index := plan.index) is None:
        return -_ONE_DOCUMENT if plan.narrowness == _ONE_DOCUMENT else 1, 0, "", ""
    leading = len(list(takewhile(bounded.__contains__, index.fields)))
    return -leading, len(index.fields), index.design, index.name


def _sorts(fields: list[Field], sort: list[Field], fixed: set[Field], classic: bool) -> bool:
    if classic and sort:
        # CouchDB passes over only those fixed fields that come before the sort.
        rest = dropwhile(lambda field: field in fixed and field != sort[0], fields)
        return list(rest)[: len(sort)] == sort
    if not set(sort) <= set(fields):
        return False
    wanted = [field for field in sort if field not in fixed]
    return [field for field in fields if field not in fixed][: len(wanted)] == wanted


def _is_point(test: Test) -> bool:
    return test.operator == "$eq" and has_one_place(test.argument)


def _by_index(index: MangoIndex, selector: Selector, tests: list[Test]) -> Plan:
    prefix, points = ARRAY, 0
    for field in index.fields:
        point = next((test for test in tests if test.field == field and _is_point(test)), None)
        if point is None:
            # Ids compare by code point, which is not the order of this index.
            found = None if field == ID else ranges_of(selector, field, collated)
            ranges = [(prefix + a, prefix + b) for a, b in (EVERYTHING if found is None else found)]
            return Plan(index, ranges, 2 * points + (found is not None))
        prefix, points = prefix + collate(point.argument), points + 1
    return Plan(index, [(prefix, prefix + AFTER)], 2 * points)


def _by_id(selector: Selector, tests: list[Test]) -> Plan:
    if (ranges := ranges_of(selector, ID, of_ids)) is None:
        return Plan(None, EVERYTHING, 0)
    if any(t.field == ID and t.operator == "$eq" and type(t.argument) is str for t in tests):
        return Plan(None, ranges, _ONE_DOCUMENT)
    listed = all(stop == start + b"\0" for start, stop in ranges)
    return Plan(None, ranges, _LISTED_DOCUMENTS if listed else 1)
