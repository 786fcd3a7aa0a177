"""The manual stays true: its examples run, and it covers every route and setting.

A fenced block marked `console` is an example. A line that starts with `$ ` is a command, continued
by a trailing backslash, and the lines below it are what it prints; `...` stands for any text.
The examples of one page run in order, in one shell, against a fresh server that takes the place
of http://127.0.0.1:5984. A block marked `python` is a program, and the `text` block after it is
what it prints; one that imports pytest is run by that. Blocks with any other mark are not run. The
examples' server is open, unless the page says to start it with `SOFADB_ADMIN=root:secret`.
"""

import re
import subprocess
import sys
import tomllib

import msgspec
import pytest

import sofadb
from sofadb.http.routes import ROUTES
from sofadb.settings import Settings
from tests.examples import ADDRESS, examples, run_examples
from tests.processes import CHECKOUT, PATIENCE, Server

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
DEFAULTS = msgspec.structs.asdict(Settings())
# The tutorial's examples need a browser between them, so test_tutorial.py runs those.
WITH_EXAMPLES = [p for p in PAGES if examples(p.read_text()) and p.name != "tutorial.md"]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_print_what_the_page_says(page, tmp_path):
    text = page.read_text()
    admin = {"SOFADB_ADMIN": "root:secret", "SOFADB_PASSWORD_ITERATIONS": "2"}
    with Server(tmp_path, env=admin if "`SOFADB_ADMIN=root:secret " in text else None) as server:
        run_examples(examples(text), server.url, tmp_path)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda page: page.name
)
def test_programs_print_what_the_page_says(page, tmp_path):
    text = page.read_text()
    programs = re.findall(r"^```python\n(.*?)^```\n+```text\n(.*?)^```", text, re.M | re.S)
    assert len(programs) == text.count("```python")
    with Server(tmp_path) as server:
        for program, output in programs:
            (tmp_path / "example.py").write_text(program.replace(ADDRESS, server.url.rstrip("/")))
            runner = ["-m", "pytest", "-q"] if "import pytest" in program else []
            command = [sys.executable, *runner, "example.py"]
            ran = subprocess.run(
                command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE
            )
            if runner:
                assert ran.stdout.splitlines()[-1].startswith(f"{output.strip()} in "), ran.stdout
            else:
                assert (ran.stdout, ran.stderr) == (output, "")


def test_every_python_name_is_documented():
    page = (CHECKOUT / "docs" / "python.md").read_text()
    names = {*sofadb.__all__, *dir(sofadb.Sofa), *dir(sofadb.Database)}
    assert [n for n in names if n[0] != "_" and not re.search(rf"[`.]{n}[`(]", page)] == []


def test_the_readme_shows_a_merge():
    assert any("merged" in example.output for example in examples(PAGES[0].read_text()))


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_route_is_documented():
    """A route is documented where a page has it in backticks, as in `GET, POST /{db}/_changes`."""
    manual = "\n".join(page.read_text() for page in PAGES[1:])
    documented = {
        (method, path)
        for methods, path in re.findall(r"`([A-Z]+(?:, [A-Z]+)*) (/[^`? ]*)", manual)
        for method in methods.split(", ")
    }
    assert {(route.method, route.path) for route in ROUTES} - documented == set()


def test_every_setting_is_documented_with_its_default():
    page = (CHECKOUT / "docs" / "settings.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| `([^`]*)` \|", page, re.M)
    assert tomllib.loads("\n".join(f"{name} = {default}" for name, default in rows)) == DEFAULTS


def test_the_sample_file_shows_every_setting_with_its_default():
    sample = (CHECKOUT / "conf" / "sofadb.toml").read_text()
    assert tomllib.loads(sample) == DEFAULTS
