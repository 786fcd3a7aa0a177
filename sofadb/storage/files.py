"""Large values as plain files. Inside LevelDB, every compaction would copy them again."""

import asyncio
import os
import shutil
from collections.abc import AsyncIterator
from pathlib import Path
from typing import BinaryIO

from sofadb.errors import Damaged, NotFound, Unavailable, refused
from sofadb.storage.contract import FILE_CHUNK_BYTES
from sofadb.wording.system import os_cause


class Files:
    def __init__(self, root: Path) -> None:
        self._root = root

    async def write(self, name: str, chunks: AsyncIterator[bytes]) -> None:
        path = self._root / name
        try:
            with await asyncio.to_thread(_create, path) as file:
                async for chunk in chunks:
                    await asyncio.to_thread(file.write, chunk)
                await asyncio.to_thread(self._sync, file, path)
        except (ConnectionError, TimeoutError):
            # These come from the sender of the chunks, not from the disk.
            raise
        except OSError as error:
            raise refused(error.errno) from error

    def _sync(self, file: BinaryIO, path: Path) -> None:
        file.flush()
        os.fsync(file.fileno())
        for directory in (path.parent, self._root, self._root.parent):
            sync_directory(directory)

    async def read(self, name: str, start: int, stop: int) -> AsyncIterator[bytes]:
        try:
            with await asyncio.to_thread(open, self._root / name, "rb", 0) as file:
                file.seek(start)
                while start < stop:
                    chunk = await asyncio.to_thread(file.read, min(FILE_CHUNK_BYTES, stop - start))
                    if not chunk:
                        raise Damaged.because(f"the file {name} is shorter than it should be")
                    start += len(chunk)
                    yield chunk
        except FileNotFoundError:
            raise NotFound("the attachment's file is gone") from None
        except OSError as error:
            raise Unavailable(f"the attachment's file cannot be read: {os_cause(error)}") from error

    async def delete(self, name: str) -> None:
        await asyncio.to_thread(_remove, self._root / name)


def sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _create(path: Path) -> BinaryIO:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.open("wb")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
