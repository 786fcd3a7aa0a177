"""The short spelling of JSON Schemas in this package's TOML files.

    "string"   a JSON type, or "any"      "[X]"   an array of X       "X?"      X or null
    "Name"     a schema in components     "{X}"   an object of X's    "a|b|c"   one of these words

A table is an object with those fields, and a field whose name ends in `!` is required.
"""

from typing import TypeAlias

from sofadb.jsontext import Object

Shape: TypeAlias = str | Object


def schema(shape: Shape) -> Object:
    if isinstance(shape, dict):
        fields = {name.removesuffix("!"): schema(inner) for name, inner in shape.items()}
        required = [name[:-1] for name in shape if name.endswith("!")]
        return {"type": "object", "properties": fields, "required": required}
    if shape.endswith("?"):
        return {"anyOf": [schema(shape[:-1]), {"type": "null"}]}
    if shape.startswith("["):
        return {"type": "array", "items": schema(shape[1:-1])}
    if shape.startswith("{"):
        return {"type": "object", "additionalProperties": schema(shape[1:-1])}
    if "|" in shape:
        return {"type": "string", "enum": shape.split("|")}
    if shape[0].isupper():
        return {"$ref": f"#/components/schemas/{shape}"}
    return {} if shape == "any" else {"type": shape}


def content(shape: Shape) -> Object:
    """A body. A media type stands for bytes of that type, and a table of them for a choice."""
    if isinstance(shape, str) and "/" in shape:
        return {shape: {}}
    if isinstance(shape, dict) and any("/" in name for name in shape):
        return {media: {"schema": schema(inner)} for media, inner in shape.items()}
    return {"application/json": {"schema": schema(shape)}}
