"""The bytes of a file or a pipe: counted for the progress bar, and unpacked within a bound."""

import gzip
import io
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from sofadb.errors import BadRequest, SetupError
from sofadb.wording.system import os_cause

ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_FREE_BYTES = 64 << 20
"""What a server takes as one request by default."""
_MAX_RATIO = 200


def is_bomb(packed: int, unpacked: int) -> bool:
    """A file may be of any length, so past the size of a request the bound is a ratio."""
    return unpacked > max(_FREE_BYTES, _MAX_RATIO * packed)


BOMB = f"it unpacks to over {_FREE_BYTES >> 20} MiB and over {_MAX_RATIO} times its size"


class Stream(io.RawIOBase):
    """What `read` gives, after a `head` that is put back because a pipe cannot seek."""

    def __init__(self, head: bytes, read: Callable[[int], bytes]) -> None:
        self._head, self._read = io.BytesIO(head), read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


class Input:
    """`on_read` is told how many more of the file's bytes are done, or how many fewer."""

    def __init__(self, file: IO[bytes], on_read: Callable[[int], object]) -> None:
        self._file, self._on_read = file, on_read
        self._start = file.tell() if file.seekable() else 0
        self._head = file.read(len(ZIP))
        self.is_zip, self._is_gzip = self._head == ZIP, self._head.startswith(_GZIP)
        self._done = 0

    def reach(self, done: int) -> None:
        self._on_read(done - self._done)
        self._done = done

    @contextmanager
    def kept(self) -> Iterator[IO[bytes]]:
        """Inside, `open` may be called again. A pipe is copied to a temporary file for that."""
        if self._file.seekable():
            yield self._file
            return
        with tempfile.TemporaryFile() as copy:
            try:
                copy.write(self._head)
                shutil.copyfileobj(self._file, copy)
                copy.flush()
            except OSError as error:
                raise SetupError(
                    f"cannot keep a copy in {tempfile.gettempdir()} ({os_cause(error)}): "
                    "name a file, or set TMPDIR"
                ) from None
            self._file = copy
            yield copy

    def open(self) -> IO[bytes]:
        """The content, from its start."""
        self.reach(len(self._head))
        if self._file.seekable():
            self._file.seek(self._start + len(self._head))
        packed = io.BufferedReader(Stream(self._head, self._read))
        if not self._is_gzip:
            return packed
        archive = gzip.GzipFile(fileobj=packed)
        return io.BufferedReader(Stream(b"", lambda size: self._inflate(archive, size)))

    def _read(self, size: int) -> bytes:
        data = self._file.read(size)
        self.reach(self._done + len(data))
        return data

    def _inflate(self, archive: gzip.GzipFile, size: int) -> bytes:
        try:
            data = archive.read1(size)
        except EOFError:
            raise BadRequest("its gzip data is cut short: fetch or pack it again") from None
        except (gzip.BadGzipFile, zlib.error):
            raise BadRequest("its gzip data is damaged: fetch or pack it again") from None
        if is_bomb(self._done, archive.tell()):
            raise BadRequest(f"{BOMB}: if you trust it, use `zcat FILE | sofadb import URL -`")
        return data
