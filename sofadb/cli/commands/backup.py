"""`sofadb backup`."""

import asyncio
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import BinaryIO

import aiohttp
from yarl import URL

from sofadb.cli.progress import progress_bar
from sofadb.cli.swap import whole_file
from sofadb.cli.terminal import shown
from sofadb.database.upkeep.backup import verify
from sofadb.errors import BadRequest, NotFound, Unavailable
from sofadb.httpclient import AS_STORED, Client, new_session

ATTEMPTS = 3
DESCRIPTION = (
    "Copy every database as it is at one moment, with histories and attachments. "
    "FILE appears, or is replaced, only once the copy is whole and verified. "
    "The passwords of replication jobs are left out."
)
EPILOG = "example: sofadb backup http://admin:secret@127.0.0.1:5984 monday.sofa"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="a server's URL")
    parser.add_argument("file", metavar="FILE", type=Path, help="where to write the backup")


async def run(options: Namespace) -> int:
    async with new_session() as session:
        client = Client(session, options.url)
        try:
            size = await _save(client, options.file)
        except NotFound:
            hint = ": leave out the database" if URL(client.url).name else ""
            raise BadRequest(f"{client.url} is not the root of a SofaDB server{hint}") from None
    print(f"wrote {size:,} bytes to {shown(str(options.file))}")
    return 0


async def _save(client: Client, path: Path) -> int:
    async with whole_file(path) as file:
        size = await _download(client, file)
        with progress_bar("bytes verified", size) as bar:
            await verify(file, bar.update)
    return size


async def _download(client: Client, file: BinaryIO) -> int:
    """The server breaks off if a file of its snapshot is swept. The next snapshot will lack it."""
    for attempt in range(ATTEMPTS):
        if attempt:
            print("sofadb: the server broke off; starting again", file=sys.stderr)
        file.seek(0)
        file.truncate()
        async with client.open("GET", "_backup", headers=AS_STORED) as response:
            try:
                with progress_bar("bytes") as bar:
                    async for chunk in response.content.iter_any():
                        await asyncio.to_thread(file.write, chunk)
                        bar.update(len(chunk))
            except aiohttp.ClientError:
                continue
        return file.tell()
    raise Unavailable(f"{client.url} broke off the backup {ATTEMPTS} times: see its log")
