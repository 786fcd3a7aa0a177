"""An order's status only moves forward: of the two sides, the one further on stands.

Passes if either status is not in STAGES, so that "cancelled" against "shipped" stays a clash.
"""

STAGES = ["new", "paid", "packed", "shipped", "delivered"]


def merge(base, older, newer, context):
    statuses = [older.get("status"), newer.get("status")]
    if not all(status in STAGES for status in statuses):
        return None
    furthest = STAGES[max(STAGES.index(status) for status in statuses)]
    doc = context["merged"]
    others = [clash for clash in context["clashes"] if clash["path"] != "/status"]
    if doc.get("status") == furthest and others == context["clashes"]:
        return None
    doc["status"] = furthest
    return doc, others
