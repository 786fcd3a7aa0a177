"""An order's `total` is the sum of `qty` times `price` over its merged `lines`.

Passes unless the document has a total and every line has both numbers. Keep prices in whole cents,
so that the sum is exact.
"""


def is_number(value):
    return isinstance(value, (int, float)) and not isinstance(value, bool)


def is_priced(line):
    return isinstance(line, dict) and is_number(line.get("qty")) and is_number(line.get("price"))


def merge(base, older, newer, context):
    doc = context["merged"]
    lines = doc.get("lines")
    if "total" not in doc or not isinstance(lines, list):
        return None
    if not all(is_priced(line) for line in lines):
        return None
    total = sum(line["qty"] * line["price"] for line in lines)
    others = [clash for clash in context["clashes"] if clash["path"] != "/total"]
    if doc["total"] == total and others == context["clashes"]:
        return None
    doc["total"] = total
    return doc, others
