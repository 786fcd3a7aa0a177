"""A database to export, and what people and spreadsheets do to the file."""

import csv
import json
import subprocess
import uuid
from pathlib import Path
from urllib.parse import quote

import openpyxl

from sofadb.cli.main import main
from tests.processes import PATIENCE, require

COUNTS = ("created", "updated", "merged", "unchanged", "skipped", "rejected")


class Shop:
    def __init__(self, server, capsys, docs, kind="merging"):
        self.server, self.capsys, self.path = server, capsys, f"/db{uuid.uuid4().hex}"
        self.url = server.url + self.path
        server.call("PUT", f"{self.path}?kind={kind}")
        answers = server.call("POST", f"{self.path}/_bulk_docs", {"docs": docs})
        assert not any("error" in answer for answer in answers), answers

    def export(self, name, *flags, code=0):
        """What it printed on standard error."""
        assert main(["export", self.url, "-o", name, *flags]) == code
        return self.capsys.readouterr().err

    def load(self, name, *flags):
        """The counts that are not zero."""
        main(["import", self.url, str(name), "--json", *flags])
        summary = json.loads(self.capsys.readouterr().out)
        assert summary["error"] is None
        self.reasons = [each["reason"] for each in summary["rejections"]]
        self.notes = "\n".join(summary["assumed"])
        return {key: summary[key] for key in COUNTS if summary[key]}

    def docs(self):
        rows = self.server.call("GET", f"{self.path}/_all_docs?include_docs=true")["rows"]
        return {row["id"]: row["doc"] for row in rows}

    def data(self):
        return {
            doc_id: {key: value for key, value in doc.items() if key not in ("_id", "_rev")}
            for doc_id, doc in self.docs().items()
        }

    def change(self, doc_id, **fields):
        doc = self.server.call("GET", f"{self.path}/{quote(doc_id, safe='')}")
        self.server.call("POST", self.path, doc | fields)


def read(name):
    if name.endswith(".xlsx"):
        rows = openpyxl.load_workbook(name, data_only=True).active.values
        return [["" if cell is None else cell for cell in row] for row in rows]
    with open(name, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter="\t" if name.endswith(".tsv") else ","))


def edit(name, changes=None, new=(), drop=()):
    """`changes` has cells by id and header, and `new` has rows. Columns are added as needed."""
    header, *rows = read(name)
    rows = [dict(zip(header, row, strict=True)) for row in rows if row[0] not in drop]
    rows = [row | (changes or {}).get(row["_id"], {}) for row in rows] + list(new)
    header = list(dict.fromkeys([*header, *(key for row in rows for key in row)]))
    table = [header, *([row.get(key, "") for key in header] for row in rows)]
    if name.endswith(".xlsx"):
        book = openpyxl.Workbook()
        for row in table:
            book.active.append([None if cell == "" else cell for cell in row])
        for cell in (cell for row in book.active.rows for cell in row if type(cell.value) is str):
            cell.data_type = "s"
        book.save(name)
    else:
        with open(name, "w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter="\t" if name.endswith(".tsv") else ",").writerows(table)


def libreoffice(profile, names, to, opened_as=None):
    """Open the files and save them. Returns the new files."""
    require("soffice")
    folder = Path(uuid.uuid4().hex)
    command = ["soffice", f"-env:UserInstallation={profile.as_uri()}", "--headless"]
    command += [f"--infilter={opened_as}"] if opened_as else []
    command += ["--convert-to", to, "--outdir", str(folder), *names]
    subprocess.run(command, check=True, capture_output=True, timeout=4 * PATIENCE)
    return [str(folder / f"{Path(name).stem}.{to.partition(':')[0]}") for name in names]
