"""The bytes of attachments, stored once in each database under their digest."""

import hashlib
import os
from collections.abc import AsyncIterator
from functools import partial

from sofadb.database import layout
from sofadb.database.author import now
from sofadb.database.caller import Caller
from sofadb.database.checksums import Sums, read_verified
from sofadb.database.layout import Blob, Keys
from sofadb.database.writing.committer import Committer
from sofadb.errors import Conflict, Damaged, NotFound, Unavailable
from sofadb.storage.contract import FILE_CHUNK_BYTES, Store, Values
from sofadb.wire.encodings import spell_digest

_INLINE_BYTES = 32 << 10


class _Upload:
    """Passes bytes on in large chunks, and sums them up."""

    def __init__(self, chunks: AsyncIterator[bytes], member: Caller | None) -> None:
        self._chunks, self.member = chunks, member
        self.buffer = bytearray()
        self.length = 0
        self.md5 = hashlib.md5(usedforsecurity=False)
        self.sha256 = hashlib.sha256()
        self.sums = Sums()

    async def fill(self, size: int) -> bool:
        """Read until the buffer has more than `size` bytes. False if the stream ended first."""
        while len(self.buffer) <= size:
            if (chunk := await anext(self._chunks, None)) is None:
                return False
            self.buffer += chunk
            self.length += len(chunk)
            self.md5.update(chunk)
            self.sha256.update(chunk)
            self.sums.update(chunk)
        return True

    async def drain(self) -> AsyncIterator[bytes]:
        while self.buffer:
            yield bytes(self.buffer)
            self.buffer.clear()
            await self.fill(FILE_CHUNK_BYTES)


class Blobs:
    def __init__(self, store: Store, committer: Committer, keys: Keys) -> None:
        self._store = store
        self._commit = partial(committer.commit_one, keys)
        self._keys = keys

    async def put(
        self, chunks: AsyncIterator[bytes], member: Caller | None = None
    ) -> tuple[str, int]:
        """Store the bytes. Returns their digest and length. Unless used, they are swept in time.

        Under sharing, the `member` who sent them may name that digest from now on.
        """
        upload = _Upload(chunks, member)
        if not await upload.fill(_INLINE_BYTES):
            return await self._register(upload, "", {})
        file = os.urandom(12).hex()
        # The file is on record as loose from before it exists until a blob owns it.
        loose = {self._keys.loose_file(file): layout.pack(now())}
        await self._commit(loose, {})
        try:
            await self._store.put_file(self._keys.file(file), upload.drain())
        except BaseException:
            await self._store.delete_files(self._keys.file(file))
            raise
        return await self._register(upload, file, loose)

    async def _register(self, upload: _Upload, file: str, loose: Values) -> tuple[str, int]:
        """`loose` is the file's record, which a sweep changes before it removes the file."""
        keys, digest = self._keys, spell_digest(upload.md5.digest())
        sums = upload.sums.digest() if file else b""
        blob = Blob(upload.length, upload.sha256.digest(), file, bytes(upload.buffer), sums)
        while True:
            earlier = await self._store.get(keys.blob(digest))
            stored = layout.unpack_blob(earlier) if earlier else None
            if stored and stored.sha256 != blob.sha256:
                raise Conflict(f"a different file with the digest {digest} is stored already")
            writes: dict[bytes, bytes | None] = {keys.pin(digest): layout.new_pin(now())}
            if upload.member:
                writes[keys.upload(digest, upload.member.name)] = b""
            spare = file
            if stored is None or not await self._is_sound(stored):
                writes |= {keys.blob(digest): layout.pack(blob), keys.loose_file(file): None}
                if spare := stored.file if stored else "":
                    writes[keys.loose_file(spare)] = layout.pack(0)
            if await self._commit(writes, {keys.blob(digest): earlier, **loose}):
                break
            if file and await self._store.get(key := keys.loose_file(file)) != loose[key]:
                await self.discard(file)
                raise Unavailable("the upload took so long that it was swept away: send it again")
        if spare:
            await self.discard(spare)
        return digest, blob.length

    async def _is_sound(self, blob: Blob) -> bool:
        """An upload must not be thrown away for a damaged copy. It takes that one's place."""
        if blob.file:
            name = self._keys.file(blob.file)
            try:
                async for _ in read_verified(self._store, name, blob, 0, blob.length):
                    pass
            except (Damaged, NotFound):
                return False
        return True

    async def discard(self, file: str) -> None:
        """Remove a loose file."""
        await self._store.delete_files(self._keys.file(file))
        await self._commit({self._keys.loose_file(file): None}, {})
