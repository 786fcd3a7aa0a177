"""JSON Patch (RFC 6902) and JSON Merge Patch (RFC 7396), which change data in place."""

import jsonpatch
import jsonpointer

from sofadb import jsontext
from sofadb.errors import BadRequest, Conflict, TooLarge
from sofadb.jsontext import Json, Object
from sofadb.wire.document import Limits
from sofadb.wording.words import listed, quoted, suggestion

_NEEDS = {
    "add": ("path", "value"),
    "remove": ("path",),
    "replace": ("path", "value"),
    "move": ("from", "path"),
    "copy": ("from", "path"),
    "test": ("path", "value"),
}


def json_patch(data: Json, text: bytes, limits: Limits) -> Json:
    # Decoded for each run, since values from the patch end up inside the data.
    operations = jsontext.parse_as(list[Object], text, "the JSON Patch")
    copied = 0
    for index, operation in enumerate(operations):
        try:
            if operation.get("op") == "copy":
                copied += _copied_bytes(data, operation)
            if copied > limits.document_bytes:
                raise TooLarge(
                    f"the patch copies more than {limits.document_bytes} bytes (max_document_bytes)"
                )
            data = jsonpatch.JsonPatch([operation]).apply(data, in_place=True)
        except (jsonpatch.InvalidJsonPatch, TypeError, ValueError, RecursionError):
            raise _invalid(index, operation) from None
        except (jsonpatch.JsonPatchException, jsonpointer.JsonPointerException) as error:
            raise _does_not_apply(index, operation, error) from None
    return data


def _copied_bytes(data: Json, operation: Object) -> int:
    """Thirty copies of a value into itself would fill the memory, so they are counted first."""
    source = operation.get("from")
    value = jsonpointer.resolve_pointer(data, source, None) if type(source) is str else None
    return 0 if isinstance(value, jsonpointer.EndOfList) else len(jsontext.encode(value))


def _invalid(index: int, operation: Object) -> BadRequest:
    return BadRequest(f"operation {index} of the patch is invalid: {_fault(operation)}")


def _fault(operation: Object) -> str:
    op = operation.get("op")
    if type(op) is not str or op not in _NEEDS:
        return f"op must be {listed(map(quoted, _NEEDS))}{suggestion(str(op), _NEEDS)}"
    if missing := [quoted(field) for field in _NEEDS[op] if field not in operation]:
        return f"{op} needs {listed(missing, 'and')}"
    if field := _bad_pointer(operation):
        return f"{field} must be a JSON Pointer such as /lines/0, with ~0 for ~ and ~1 for /"
    return f"{op} cannot work there: name a field of an object, or an item of a list by its number"


def _bad_pointer(operation: Object) -> str | None:
    for field in ("path", "from"):
        try:
            jsonpointer.JsonPointer(operation.get(field, ""))
        except (jsonpointer.JsonPointerException, TypeError):
            return field
    return None


def _does_not_apply(index: int, operation: Object, error: Exception) -> BadRequest | Conflict:
    if _bad_pointer(operation):
        return _invalid(index, operation)
    op, path = operation["op"], operation["path"]
    if isinstance(error, jsonpatch.JsonPatchTestFailed):
        cause = "the document does not have that value there"
    elif op == "move" and path.startswith(f"{operation.get('from')}/"):
        cause = "a value cannot move into itself"
    elif op in ("move", "copy"):
        cause = (
            f"the document has nothing at {operation.get('from')!s:.200}, or no such place for it"
        )
    else:
        cause = "the document has no such place"
    what = f"operation {index} of the patch ({op} {path:.200})"
    return Conflict(f"{what} failed: {cause}; read it again, and correct the patch", couchdb="")


def merge_patch(data: Object, text: bytes) -> Object:
    patch = jsontext.parse_as(Object, text, "the JSON Merge Patch")
    pairs = [(data, patch)]
    while pairs:
        target, changes = pairs.pop()
        for key, value in changes.items():
            if value is None:
                target.pop(key, None)
            elif type(value) is dict:
                if type(target.get(key)) is not dict:
                    target[key] = {}
                pairs.append((target[key], value))
            else:
                target[key] = value
    return data
