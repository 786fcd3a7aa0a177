"""JSON Patch (RFC 6902) and JSON Merge Patch (RFC 7396), which change data in place."""

import jsonpatch
import jsonpointer

from sofadb import jsontext
from sofadb.errors import BadRequest, Conflict, TooLarge
from sofadb.jsontext import Json, Object
from sofadb.wire.document import Limits


def json_patch(data: Json, text: bytes, limits: Limits) -> Json:
    # Decoded for each run, since values from the patch end up inside the data.
    operations = jsontext.parse_as(list[Object], text, "the JSON Patch")
    copied = 0
    for index, operation in enumerate(operations):
        try:
            if operation.get("op") == "copy":
                copied += _copied_bytes(data, operation)
            if copied > limits.document_bytes:
                raise TooLarge("the patch copies more than a document may hold")
            data = jsonpatch.JsonPatch([operation]).apply(data, in_place=True)
        except (jsonpatch.InvalidJsonPatch, TypeError, ValueError, RecursionError) as error:
            raise BadRequest(f"operation {index} of the patch is invalid: {error}") from None
        except (jsonpatch.JsonPatchException, jsonpointer.JsonPointerException) as error:
            raise _does_not_apply(index, operation, error) from None
    return data


def _copied_bytes(data: Json, operation: Object) -> int:
    """Thirty copies of a value into itself would fill the memory, so they are counted first."""
    source = operation.get("from")
    value = jsonpointer.resolve_pointer(data, source, None) if type(source) is str else None
    return 0 if isinstance(value, jsonpointer.EndOfList) else len(jsontext.encode(value))


def _does_not_apply(index: int, operation: Object, error: Exception) -> BadRequest | Conflict:
    for field in ("path", "from"):
        try:
            jsonpointer.JsonPointer(operation.get(field, ""))
        except (jsonpointer.JsonPointerException, TypeError) as bad:
            return BadRequest(f"operation {index} of the patch has a bad {field}: {bad}")
    what = f"{operation['op']} {operation['path']}"
    return Conflict(
        f"operation {index} of the patch ({what:.200}) failed: {error!s:.200}", couchdb=""
    )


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
