"""A job's passwords and header values, which are stored apart from its masked document."""

from collections.abc import Callable
from typing import TypeAlias

from msgspec import UNSET
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.database.writing.draft import Draft
from sofadb.errors import BadRequest, Forbidden
from sofadb.history.conflicts import NO_CONFLICTS
from sofadb.history.revision import Revision
from sofadb.history.write import Edit
from sofadb.merge.clash import to_path
from sofadb.pacing import sized
from sofadb.wire.job import STATE, JobSpec, parse_job
from sofadb.wire.masking import MASK, masked, masked_url, masked_value, url_secret, with_url_secret

Secrets: TypeAlias = dict[str, str]
"""By place, as in "the source's password for http://host". These texts are stored: keep them."""
_Swap: TypeAlias = Callable[[str, str], str]


def separate(body: bytes) -> tuple[bytes, Secrets]:
    """The masked body, and those of its secrets that running it takes."""
    return masked(body), _secrets_in(body)


def admit_job(edit: Edit) -> tuple[Edit, Secrets]:
    """A client's edit as it may be stored."""
    if edit.deleted:
        return Edit(edit.base, b"{}", deleted=True), {}
    spec = parse_job(edit.body)
    if STATE not in jsontext.decode(edit.body):
        spec.check_runnable()
    body, secrets = separate(edit.body)
    return Edit(edit.base, body), secrets


def admit_pushed_jobs(revisions: list[Revision]) -> list[Revision]:
    """Masking one of our revisions would set replicas apart, since a join's id is its content's.

    So an old one with a secret is left out, as if pruned, and a current one is refused.
    """
    exposed = {revision.id for revision in revisions if _shows_secret(revision)}
    if not exposed.isdisjoint([revisions[0].id, *revisions[0].heads]):
        raise Forbidden("this job holds a secret in clear text: write it again at the source")
    return [
        replace(each, body=None, conflicts=NO_CONFLICTS) if each.id in exposed else each
        for each in revisions
    ]


def _shows_secret(revision: Revision) -> bool:
    if revision.body is None:
        return False
    losers = [(each.value, to_path(each.path)) for _, patch in revision.entries for each in patch]
    return any(
        masked_value(value, path) != value
        for value, path in [(revision.data, ()), *losers]
        if value is not UNSET
    )


async def check_masks(draft: Draft, top: Revision, given: Secrets) -> None:
    """A mask that is written back must stand for something, unless a merge has left it behind.

    A job that came with masks alone may keep them while it has a state, and so does not run.
    """
    known = set(await draft.secrets())
    if draft.top and STATE in await sized(top.size, lambda: top.data):
        known.update(await _places(draft.top))
    for place in await _places(top):
        if given.get(place) == MASK and place not in known:
            raise BadRequest(f"{place} is {MASK}, but no secret is stored for it: give it again")


async def keep(draft: Draft, given: Secrets) -> None:
    """Store what the draft's top needs. After a merge, either side may yet be chosen."""
    top = draft.top
    assert top
    secrets = await draft.secrets() | {k: v for k, v in given.items() if v != MASK}
    if top.deleted or not (top.conflicts or len(top.parents) > 1):
        secrets = {place: secrets[place] for place in await _places(top) if place in secrets}
    draft.keep_secrets(secrets)


async def _places(top: Revision) -> list[str]:
    return [] if top.deleted else list(await sized(top.size, _secrets_in, top.body or b""))


def with_secrets(body: bytes, known: Secrets) -> JobSpec:
    parse_job(body)

    def reveal(place: str, shown: str) -> str:
        return known.get(place, shown) if shown == MASK else shown

    return parse_job(_exchange(body, reveal))


def _secrets_in(body: bytes) -> Secrets:
    try:
        parse_job(body)
    except BadRequest:
        return {}
    found: Secrets = {}
    _exchange(body, found.setdefault)
    return found


def _exchange(body: bytes, swap: _Swap) -> bytes:
    data = jsontext.decode(body)
    for name in ("source", "target"):
        end = data[name]
        if type(end) is str:
            data[name] = _in_url(end, name, swap)
            continue
        # A secret is stored with its address, so that a changed job cannot send it elsewhere.
        address = _address(end["url"])
        end["url"] = _in_url(end["url"], name, swap)
        if basic := end.get("auth", {}).get("basic"):
            basic["password"] = swap(f"the {name}'s password for {address}", basic["password"])
        for header, value in end.get("headers", {}).items():
            end["headers"][header] = swap(f"the {name}'s {header} header for {address}", value)
    return jsontext.encode(data)


def _in_url(url: str, name: str, swap: _Swap) -> str:
    if (secret := url_secret(url)) is None:
        return url
    place = f"the password in the {name}'s URL for {_address(url)}"
    return with_url_secret(url, swap(place, secret))


def _address(url: str) -> str:
    scheme, _, rest = masked_url(url).partition("//")
    return f"{scheme}//{rest.rpartition('@')[2].partition('/')[0]}"
