"""A policy as people keep it: a TOML or JSON file, whose scripts may be files of their own."""

import json
from pathlib import Path

from sofadb import jsontext
from sofadb.errors import BadRequest, SetupError
from sofadb.history.policy import parse_policy
from sofadb.jsontext import Json, Object
from sofadb.textfile import parse_toml, read_text
from sofadb.wire.document import Limits, parse_flat


def read_policy(path: Path) -> Object:
    """The data of the policy document, checked but for compiling its scripts."""
    policy: Object = jsontext.decode(parse_flat(_as_json(path), Limits(), str(path)).body)
    try:
        if type(policy.get("scripts")) is list:
            policy["scripts"] = [_inlined(script, path.parent) for script in policy["scripts"]]
        parse_policy(jsontext.encode(policy))
    except (BadRequest, SetupError) as error:
        raise error.at(str(path)) from None
    return policy


def read_script(path: Path) -> Object:
    return {"name": path.stem, "source": read_text(path)}


def with_script(policy: Object, script: Object) -> Object:
    """`script` takes the place of its namesake, or else goes last."""
    scripts = policy.get("scripts", [])
    if type(scripts) is not list or any(type(each) is not dict for each in scripts):
        raise BadRequest("the policy's scripts are not a list of objects: use `sofadb policy set`")
    changed = [script if each.get("name") == script["name"] else each for each in scripts]
    return policy | {"scripts": changed if script in changed else [*changed, script]}


def _as_json(path: Path) -> bytes:
    text = read_text(path)
    if not text.strip():
        # More likely a failed `show > FILE` than a wish to drop every rule.
        raise SetupError(f"{path} is empty; write {{}} for the default policy")
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        return text.encode()
    try:
        # msgspec would write a date as text, and nan as null.
        return json.dumps(parse_toml(text, path), allow_nan=False, ensure_ascii=False).encode()
    except (TypeError, ValueError) as error:
        found = "a date or a time" if isinstance(error, TypeError) else "nan, inf or a vast number"
        raise SetupError(f"{path} has {found}, which JSON lacks, so quote it") from None


def _inlined(script: Json, folder: Path) -> Json:
    if type(script) is str:
        return read_script(folder / script)
    if type(script) is not dict or type(script.get("file")) is not str:
        return script
    if "source" in script:
        raise BadRequest(f"the script {script['file']!r} has both file and source; keep one")
    return read_script(folder / script["file"]) | {k: v for k, v in script.items() if k != "file"}
