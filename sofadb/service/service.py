"""A Service: one open store, with its databases and the work that goes on behind them."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import msgspec

from sofadb import jsontext, threads
from sofadb.database import layout
from sofadb.database.author import SystemAuthor
from sofadb.database.caller import OWNER, Caller
from sofadb.database.catalog import SYSTEM_DATABASES, Catalog
from sofadb.database.contents import Span
from sofadb.database.layout import Kind
from sofadb.database.policies import as_default, load_policy
from sofadb.database.system.users import USERS
from sofadb.database.upkeep.backup import backup
from sofadb.database.upkeep.compactor import Compactor
from sofadb.errors import BadRequest, NotFound, SetupError, Unauthorized
from sofadb.query.engine import Engine
from sofadb.query.window import Window
from sofadb.service.accounts import Accounts
from sofadb.service.door import Background, Door, SignUpDoor
from sofadb.service.jobs import Jobs
from sofadb.service.journal import Journal, Updates
from sofadb.service.policyfile import read_policy
from sofadb.service.rights import Need, enter, is_own_account
from sofadb.storage.opening import open_store
from sofadb.wire.document import Limits


class IndexBuild(msgspec.Struct, frozen=True, tag="indexer"):
    database: str
    design_document: str
    view: str
    changes_done: int
    total_changes: int
    progress: int
    started_on: int


class Service:
    """Its own verbs are for a server admin. Anyone else gets a `Door`, or a refusal."""

    def __init__(
        self, catalog: Catalog, prune_seconds: float | None = None, first_prune: float | None = None
    ) -> None:
        """Without `prune_seconds`, nothing is pruned or indexed until it is asked for."""
        self._catalog = catalog
        self.uuid, self.secret = catalog.uuid, catalog.secret
        self.limits, self.meter = catalog.shared.limits, catalog.shared.meter
        self.accounts = Accounts(catalog)
        self.jobs = Jobs(catalog)
        self._journal = Journal(catalog)
        engine, compactor = Engine(), Compactor(catalog, prune_seconds, first_prune)
        self._background = Background(catalog, engine, compactor, self.accounts)
        if prune_seconds:
            catalog.shared.on_designs = engine.follow

    @classmethod
    @asynccontextmanager
    async def open(
        cls,
        url: str,
        data: str,
        node: str,
        limits: Limits,
        prune_seconds: float | None = None,
        first_prune: float | None = None,
    ) -> AsyncIterator["Service"]:
        """On PostgreSQL if there is a `url`, and otherwise on the directory `data`."""
        catalog = await Catalog.open(
            await open_store(url, data), partial(SystemAuthor, node), limits
        )
        service = cls(catalog, prune_seconds, first_prune)
        try:
            yield service
        finally:
            await service._background.compactor.close()
            await service._background.engine.close()
            await catalog.close()
            threads.join_ending()

    async def database(
        self,
        name: str,
        caller: Caller = OWNER,
        need: Need = Need.MEMBER,
        doc_id: str | None = None,
        writing: bool = False,
    ) -> Door:
        """Raises unless the caller has what is needed. The first write makes a system database."""
        catalog = self._catalog
        if caller.is_server_admin:
            if writing and name in SYSTEM_DATABASES:
                await catalog.ensure(name)
            return Door(await catalog.get(name), caller, self._background)
        if need is Need.MEMBER_OR_SELF and is_own_account(caller, name, doc_id):
            return Door(await catalog.get(name), caller, self._background, only=doc_id)
        if caller.name is None and self.accounts.requires_login:
            raise Unauthorized("Authentication required.")
        if (
            need is Need.MEMBER_OR_SELF
            and name == USERS
            and writing
            and self.accounts.allows_sign_up
        ):
            await catalog.ensure(name)
            return SignUpDoor(await catalog.get(name), caller, self._background)
        try:
            database = await catalog.get(name)
        except NotFound:
            # Whether a database exists is no business of someone who has not logged in.
            if caller.name is None or name.startswith("_"):
                enter(caller, need, name, None)
            raise
        caller = enter(caller, need, name, database.metadata.security)
        return Door(database, caller, self._background)

    async def set_defaults(self, kind: Kind, policy_file: str) -> None:
        """For databases created with no kind, and those with no policy. Call it first of all."""
        shared = self._catalog.shared
        shared.default_kind = kind
        if policy_file:
            try:
                policy = read_policy(Path(policy_file))
                loaded = await load_policy(jsontext.encode(policy), shared.python, patient=True)
                if loaded.sharing:
                    raise BadRequest("sharing can only be turned on in a database's own policy")
                shared.default_policy = as_default(policy)
            except (BadRequest, SetupError) as error:
                raise SetupError(f"default_policy: {error.reason}") from None

    def databases(self, span: Span, window: Window) -> AsyncIterator[list[str]]:
        return window.over(self._catalog.names(span, window.page_size))

    async def create_database(
        self, name: str, kind: Kind | None = None, exist_ok: bool = False
    ) -> None:
        await (self._catalog.ensure if exist_ok else self._catalog.create)(name, kind)

    async def delete_database(self, name: str) -> None:
        await self._catalog.delete(name)

    async def updates(self, since: int | None, limit: int, descending: bool) -> Updates:
        """What happens to databases. A `since` of None is the present."""
        if since is None:
            since = (await (await self._journal.open()).contents.state()).seq
        return Updates(self._journal, since, limit, descending)

    async def ping(self) -> None:
        """Raises if the store does not answer."""
        await self._catalog.store.get(layout.FORMAT_KEY)

    def backup(self) -> AsyncGenerator[bytes, None]:
        return backup(self._catalog.store)

    async def index_builds(self) -> list[IndexBuild]:
        builds = []
        for build in list(self._background.engine.builds.values()):
            database, index = build.index.database, build.index.definition
            with suppress(NotFound):
                total = max((await database.contents.state()).seq, build.seq)
                progress = build.seq, total, 100 * build.seq // max(total, 1), build.started // 1000
                builds.append(IndexBuild(database.name, index.design, index.name, *progress))
        return builds
