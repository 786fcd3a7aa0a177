"""New code cannot quote a library either, even where no other test makes it fail."""

import ast

from sofadb import errors
from tests.processes import CHECKOUT

OURS = set(vars(errors))
ALLOWED = {
    "database/frames.py": "it is caught again, and not shown",
    "sandbox/javascript_worker.py": "it is what the user's function threw",
    "transfer/readers/tables.py": "these are our own ValueErrors",
    "transfer/sheets/edits.py": "these are our own ValueErrors",
}


def nodes(kind):
    for path in sorted((CHECKOUT / "sofadb").rglob("*.py")):
        name = path.relative_to(CHECKOUT / "sofadb").as_posix()
        yield from ((name, n) for n in ast.walk(ast.parse(path.read_bytes())) if type(n) is kind)


def quotes(handler: ast.ExceptHandler) -> bool:
    error = handler.name
    texts = {f"str({error})", f"repr({error})"}
    texts |= {f"{error}.{part}" for part in ("strerror", "message", "msg", "args")}
    return any(
        ast.unparse(node.value) == error
        if isinstance(node, ast.FormattedValue)
        else isinstance(node, ast.Call | ast.Attribute) and ast.unparse(node) in texts
        for node in ast.walk(handler)
    )


def test_no_handler_puts_a_foreign_error_into_text():
    found = [
        f"{name}:{handler.lineno}"
        for name, handler in nodes(ast.ExceptHandler)
        if handler.name and name not in ALLOWED and quotes(handler)
        if not set(ast.unparse(handler.type).strip("()").split(", ")) <= OURS
    ]
    assert found == [], "say it with sofadb.wording"


def test_every_pattern_is_described():
    patterns = [
        (name, given)
        for name, call in nodes(ast.Call)
        if "pattern" in (given := {each.arg for each in call.keywords})
        if ast.unparse(call.func).endswith("Meta")
    ]
    assert patterns and [name for name, given in patterns if "description" not in given] == []
