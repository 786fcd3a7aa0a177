"""`sofadb policy`."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from sofadb.cli.arguments import add_database
from sofadb.cli.places import database_at
from sofadb.cli.terminal import print_json, shown
from sofadb.client import Database
from sofadb.errors import Conflict, NotFound
from sofadb.history.policy import POLICY_ID, Policy
from sofadb.jsontext import Object
from sofadb.service.policyfile import read_policy, read_script, with_script

_ATTEMPTS = 20
DESCRIPTION = (
    "A policy holds a database's merge rules, scripts and schema. It is the "
    f"document {POLICY_ID}, so it replicates. Try one first with `sofadb merge`."
)


def configure(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)
    show = actions.add_parser(
        "show",
        help="print the policy",
        description="Print the policy as JSON that `set` takes back. {} means the defaults.",
        epilog="example: sofadb policy show http://127.0.0.1:5984/shop > policy.json",
    )
    replace = actions.add_parser(
        "set",
        help="replace the policy with a file's",
        description="Replace the whole policy. "
        f"Its fields are {', '.join(Policy.__struct_fields__)}. "
        "A script may be the path of a file, starting at "
        'FILE\'s folder. A small policy: {"rules": {"/likes": "counter"}, "scripts": ["total.py"]}',
        epilog="example: sofadb policy set http://127.0.0.1:5984/shop policy.toml",
    )
    add = actions.add_parser(
        "add-script",
        help="add or update one script",
        description="Add a script, named after its file, at the end of the policy's scripts, or "
        "in place of one with that name. `sofadb merge --help` says how to write one.",
        epilog="example: sofadb policy add-script http://127.0.0.1:5984/shop total.py",
    )
    for action, work in ((show, _show), (replace, _set), (add, _add_script)):
        add_database(action)
        action.set_defaults(work=work)
    replace.add_argument("file", metavar="FILE", type=Path, help="a policy in TOML or JSON")
    add.add_argument("file", metavar="FILE.py", type=Path, help="Python that defines merge()")


async def run(options: Namespace) -> int:
    code: int = await options.work(options)
    return code


async def _show(options: Namespace) -> int:
    async with database_at(options) as (database, place):
        problem = (await database.info()).get("policy_error")
        doc = await _fetch(database)
    print_json(_data(doc))
    if problem:
        print(f"sofadb: this policy is not in use: {shown(problem)}", file=sys.stderr)
    if doc.get("_conflict_diffs"):
        see = (
            f"`sofadb conflicts` on {place}" if options.data else f"{place}/{POLICY_ID}/_conflicts"
        )
        print(f"sofadb: edits of this policy clashed: see {see}", file=sys.stderr)
    return 0


async def _set(options: Namespace) -> int:
    policy = read_policy(options.file)
    async with database_at(options) as (database, _):
        rev = (await database.set_policy(policy)).rev
    print(f"set the policy, as revision {shown(rev)}")
    return 0


async def _add_script(options: Namespace) -> int:
    script = read_script(options.file)
    async with database_at(options) as (database, _):
        rev = await _store_script(database, script)
    print(f"stored the script {script['name']!r}, as revision {shown(rev)}")
    return 0


async def _store_script(database: Database, script: Object) -> str:
    """Strictly, because two additions to the list of scripts would clash in a merge."""
    for _ in range(_ATTEMPTS):
        doc = await _fetch(database)
        body = with_script(_data(doc), script) | {"_rev": doc.get("_rev")}
        try:
            return (await database.put(POLICY_ID, body, merge=False, keep_conflicts=True)).rev
        except Conflict as error:
            refusal = error
    raise refusal


async def _fetch(database: Database) -> Object:
    try:
        return await database.get(POLICY_ID)
    except NotFound:
        return {}


def _data(doc: Object) -> Object:
    return {key: value for key, value in doc.items() if not key.startswith("_")}
