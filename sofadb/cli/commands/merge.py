"""`sofadb merge`: the server's merger, on three files."""

import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from sofadb import jsontext, settings
from sofadb.cli.process import allow_depth
from sofadb.cli.terminal import print_json, shown
from sofadb.errors import ScriptFailed
from sofadb.history.policy import parse_policy
from sofadb.merge.clash import Clash, to_pointer
from sofadb.merge.values import ABSENT
from sofadb.sandbox.python import PythonSandbox
from sofadb.service.policyfile import read_policy, read_script, with_script
from sofadb.service.trial import merger_of, parse_side, trial_id, try_merge
from sofadb.textfile import read_text

DESCRIPTION = """\
Merge three JSON files as a server would, without one. The result goes to
standard output; clashes, and scripts' prints and tracebacks, to standard error.
Exits 0 if nothing clashed, 1 if something did, and 2 on an error."""
EPILOG = """\
a script:
  def merge(base, older, newer, context):
      doc = context["merged"]   # the result of the rules; also "id" and "clashes"
      doc["total"] = sum(doc["prices"])
      return doc, [c for c in context["clashes"] if c["path"] != "/total"]

It returns a document to settle everything, (document, clashes) to leave some
open, or None to pass. Only the first script that does not pass counts.

example: sofadb merge base.json theirs.json mine.json --script total.py"""


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("base", metavar="BASE", type=Path, help="what both sides started from")
    parser.add_argument("older", metavar="OLDER", type=Path, help="the side that loses a clash")
    parser.add_argument("newer", metavar="NEWER", type=Path, help="the side that wins a clash")
    parser.add_argument("--policy", metavar="FILE", type=Path, help="a policy in TOML or JSON")
    parser.add_argument(
        "--script",
        metavar="FILE.py",
        type=Path,
        action="append",
        default=[],
        help="add a script to the policy, as `policy add-script` does; may be repeated",
    )
    parser.add_argument("--id", help="the id that scripts see (default: the files' _id, or doc)")


async def run(options: Namespace) -> int:
    limits = settings.load({}, os.environ, None).limits
    allow_depth(limits.depth)
    paths = (options.base, options.older, options.newer)
    sides = [parse_side(read_text(path).encode(), limits, str(path)) for path in paths]
    doc_id = options.id or trial_id(sides)
    data = read_policy(options.policy) if options.policy else {}
    for path in options.script:
        data = with_script(data, read_script(path))
    policy = parse_policy(jsontext.encode(data))
    sandbox = PythonSandbox(limits, on_print=_show_lines)
    try:
        for script in policy.scripts:
            await sandbox.check(script)
        verdict = await try_merge(merger_of(policy, doc_id, sandbox), sides)
    except ScriptFailed as failure:
        if failure.traceback:
            _show_lines(failure.traceback.rstrip() + "\n")
        raise
    finally:
        await sandbox.close()
    print_json(jsontext.decode(verdict.body))
    for clash in verdict.clashes:
        print(shown(_described(clash)), file=sys.stderr)
    return 1 if verdict.clashes else 0


def _show_lines(text: str) -> None:
    sys.stderr.write("\n".join(map(shown, text.expandtabs().split("\n"))))


def _described(clash: Clash) -> str:
    lost = "no value" if clash.loser is ABSENT else jsontext.encode(clash.loser).decode()
    return f"clash at {to_pointer(clash.path)} ({clash.reason}): the older side has {lost}"
