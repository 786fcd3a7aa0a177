"""A throwaway server, for the tests of a program that uses SofaDB."""

from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from tempfile import TemporaryDirectory
from typing import Literal

from aiohttp import web
from yarl import URL

from sofadb.client.threaded import LoopThread
from sofadb.errors import BadRequest
from sofadb.http.api import Api
from sofadb.settings import Settings

__all__ = ["server"]

_thread = LoopThread("sofadb-testing")
_LOOPBACK = "127.0.0.1"


@contextmanager
def server(
    kind: Literal["merging", "classic"] = "merging", admin: str | None = None
) -> Iterator[str]:
    """Run an empty server on a free port: `with sofadb.testing.server() as url:`.

    Its new databases are of this `kind`. With `admin="NAME:PASSWORD"` it has that admin, and the
    URL logs in as them. It runs in a thread, so both blocking and async tests can use it, ignores
    the `SOFADB_*` variables, and deletes its data when the block ends.
    """
    if kind not in ("merging", "classic"):
        raise BadRequest(f'kind must be "merging" or "classic", not {kind!r:.80}')
    name, _, password = admin.partition(":") if isinstance(admin, str) else ("", "", "")
    if admin is not None and not (name and password):
        raise BadRequest('admin must look like "NAME:PASSWORD"')
    with TemporaryDirectory(prefix="sofadb-") as data, _thread.using():
        # Passwords are hashed cheaply, since they guard nothing.
        settings = Settings(
            data=data, node="test", default_kind=kind, admin=admin or "", password_iterations=10
        )
        running = AsyncExitStack()
        try:
            url = _thread.call(running.enter_async_context(_serving(settings)))
            yield str(url.with_user(name).with_password(password) if admin else url)
        finally:
            _thread.call(running.aclose())


@asynccontextmanager
async def _serving(settings: Settings) -> AsyncIterator[URL]:
    async with Api.open(settings) as api:
        runner = web.ServerRunner(api.web_server(), shutdown_timeout=1)
        await runner.setup()
        try:
            await web.TCPSite(runner, _LOOPBACK, 0).start()
            yield URL.build(scheme="http", host=_LOOPBACK, port=runner.addresses[0][1])
        finally:
            api.stop_feeds()
            await runner.cleanup()
