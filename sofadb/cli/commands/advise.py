"""`sofadb advise`."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from itertools import islice

from sofadb.advice.advisor import Advice, advise
from sofadb.cli.arguments import add_database
from sofadb.cli.histories import ANY_SIZE, conflicted
from sofadb.cli.places import database_at
from sofadb.cli.process import allow_depth
from sofadb.cli.terminal import print_json, print_utf8, shown
from sofadb.cli.toml import has_null, pair, quoted
from sofadb.jsontext import Object
from sofadb.merge.clash import to_pointer
from sofadb.sandbox.python import PythonSandbox

_SHOWN_PATHS = 30
DESCRIPTION = """\
Say how a database's open conflicts merge, and which paths clash how often. For
a classic database or a CouchDB, that is what a switch to merging would do.
The report is the comments of a TOML file: the database's policy, with rules
added that were tried on those clashes and settled them. Nothing is written."""
EPILOG = """\
example:
  sofadb advise http://127.0.0.1:5984/notes > policy.toml
  sofadb policy set http://127.0.0.1:5984/notes policy.toml"""

_KINDS = {"merging": "a merging database", "classic": "a classic database", "couchdb": "a CouchDB"}
_REPLICATION = """\
Replication carries no ancestor's data. In a copy of this database, the conflicts that
are open now will lack it, so read these counts as a forecast for later ones."""
_WARNINGS = """\
This cannot see code that counts on a 409, to count, to append or to claim a job or a
name. Merging breaks such code with no error, and leaves no clash to find.
The rule "counter" is never guessed: add it yourself for each number that counts."""


def configure(parser: ArgumentParser) -> None:
    add_database(parser)


async def run(options: Namespace) -> int:
    sandbox = PythonSandbox(ANY_SIZE)
    try:
        async with database_at(options) as (database, place):
            allow_depth(ANY_SIZE.depth)
            info, policy = await database.info(), await database.policy()
            advice = Advice(info.get("kind", "couchdb"), info.get("switching", False), policy)
            users = info["db_name"] == "_users"
            await advise(advice, lambda: conflicted(database, advice.kind), sandbox, users)
    finally:
        await sandbox.close()
    report = [f"# {shown(line)}".rstrip() for line in _report(place, advice)]
    policy = {key: value for key, value in advice.advised.items() if value is not None}
    if has_null(policy):
        note = "# The policy holds a null, which TOML lacks, so it is printed as JSON."
        print(*report, note, sep="\n", file=sys.stderr)
        print_json(policy)
    else:
        print_utf8("\n".join([*report, *_in_toml(policy)]))
    return 0


def _report(place: str, advice: Advice) -> Iterator[str]:
    yield f"{place} is {_KINDS[advice.kind]}."
    if advice.switching:
        yield "It is still switching, so some conflicts are not counted yet."
    yield from _counts(advice)
    yield from _paths(advice)
    yield ""
    if any(place.rule for place in advice.places.values()):
        after = advice.after
        yield f"With the policy below, {after.clean} of {after.total} would merge cleanly."
        if advice.kind == "merging":
            yield "It holds for later merges, and clears no entry that is open now."
    else:
        yield "There is no rule to add, so the policy stays as it is."
    yield ""
    yield from _WARNINGS.splitlines()


def _counts(advice: Advice) -> Iterator[str]:
    tally = advice.before
    yield f"Documents with open conflicts: {tally.total}"
    if not tally.total:
        return
    yield ""
    yield "Merged again by its policy:" if advice.kind == "merging" else "On a switch to merging:"
    yield f"{tally.clean:7} would merge cleanly"
    yield f"{tally.clashing:7} would clash"
    yield f"{tally.no_base:7} lack an ancestor's data, so no rule can help"
    if advice.kind == "couchdb":
        yield ""
        yield from _REPLICATION.splitlines()


def _paths(advice: Advice) -> Iterator[str]:
    if not advice.places:
        return
    yield ""
    yield f"Paths that clash, and in {'at least ' * advice.forgot}how many documents:"
    places = iter(advice.places.items())
    listed = [*islice(places, _SHOWN_PATHS), *(each for each in places if each[1].rule)]
    for path, place in listed:
        line = f"{place.count:7} {quoted(to_pointer(path))}, as in {quoted(place.example)}"
        yield f"{line}: {place.rule} settles {place.settled}" if place.rule else line
    if rest := len(advice.places) - len(listed):
        yield f"{'':7} and {'over ' * advice.forgot}{rest} more"


def _in_toml(policy: Object) -> Iterator[str]:
    fields = [pair(key, value) for key, value in policy.items() if key != "rules"]
    if fields:
        yield from ("", *fields)
    if "rules" in policy:
        yield from ("", "[rules]")
        yield from (pair(pointer, rule) for pointer, rule in policy["rules"].items())
