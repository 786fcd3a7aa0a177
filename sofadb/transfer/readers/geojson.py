"""A GeoJSON FeatureCollection (RFC 7946). Each feature is a document, and stays a valid Feature."""

from collections.abc import Iterator

from sofadb.transfer.readers.cells import as_text
from sofadb.transfer.readers.jsonfiles import read_list
from sofadb.transfer.readers.names import rename_reserved
from sofadb.transfer.readers.source import Assume, Read, Rejected, Row, Source


def read_features(source: Source, assume: Assume, id_field: str | None) -> Iterator[Read]:
    """`id_field` may name one of the properties."""
    for row in read_list(source, ("features",), assume, frozenset(["type"])):
        if isinstance(row, Rejected):
            yield row
            continue
        doc, field = rename_reserved(row.doc, assume), None
        properties = doc.get("properties")
        if id_field and type(properties) is dict and id_field in properties:
            doc["_id"], field = properties[id_field], "_id"
        elif not id_field and "_id" not in doc and type(doc.get("id")) in (str, int, float):
            doc["_id"] = as_text(doc["id"])
            assume("a feature's id is its _id (see --id-field)")
        yield Row(row.line, doc, row.size, id_field=field)
