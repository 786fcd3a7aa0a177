"""Two strings that clash are both kept, the older first: "foo" and "goo" give "foo + goo".

Other clashes stay open, as do those inside arrays.
"""

SEPARATOR = " + "


def lookup(value, keys):
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def joined(older, newer):
    """Parts from an earlier join are not repeated."""
    parts = older.split(SEPARATOR)
    parts = parts + [part for part in newer.split(SEPARATOR) if part not in parts]
    return SEPARATOR.join([part for part in parts if part])


def merge(base, older, newer, context):
    doc, others = context["merged"], []
    for clash in context["clashes"]:
        keys = [key.replace("~1", "/").replace("~0", "~") for key in clash["path"].split("/")[1:]]
        first, second = lookup(older, keys), lookup(newer, keys)
        if isinstance(first, str) and isinstance(second, str):
            parent = lookup(doc, keys[:-1])
            parent[keys[-1]] = joined(first, second)
        else:
            others.append(clash)
    return None if others == context["clashes"] else (doc, others)
