"""Writing a file that appears, or is replaced, only once it is whole."""

import asyncio
import os
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import BinaryIO

from sofadb.errors import SetupError
from sofadb.storage.files import sync_directory


@asynccontextmanager
async def whole_file(path: Path) -> AsyncIterator[BinaryIO]:
    """Only its owner may read it. If the block fails, `path` stays as it was."""
    try:
        if path.exists() and not path.is_file():
            raise SetupError(f"{path} is not a regular file")
        descriptor, name = tempfile.mkstemp(".partial", f"{path.name}.", path.parent)
        try:
            with open(descriptor, "w+b") as file:
                yield file
                await asyncio.to_thread(file.flush)
                await asyncio.to_thread(os.fsync, descriptor)
            os.replace(name, path)
        finally:
            Path(name).unlink(missing_ok=True)
        await asyncio.to_thread(sync_directory, path.parent)
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}") from None
