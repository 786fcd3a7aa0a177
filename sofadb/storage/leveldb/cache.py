"""The values of keys that were lately read. A get in LevelDB costs many times one from here."""

from collections import OrderedDict
from collections.abc import Callable, Collection

_CACHE_BYTES = 32 << 20
_LARGEST_CACHED_BYTES = 16 << 10
_OVERHEAD_BYTES = 200
"""What Python needs for a row, beside its key and value."""


class RowCache:
    """No key is cached while it is being written, so the cache always agrees with the database."""

    def __init__(self, read: Callable[[bytes], bytes | None]) -> None:
        self._read = read
        self._rows: OrderedDict[bytes, bytes | None] = OrderedDict()
        self._size = 0
        self._writing: Collection[bytes] = ()
        self.era: object | None = object()
        """Stays the same for as long as the database does. None during a write."""

    def get(self, key: bytes) -> bytes | None:
        if key in self._rows:
            return self._rows[key]
        value = self._read(key)
        size = _size(key, value)
        if size <= _LARGEST_CACHED_BYTES and key not in self._writing:
            self._rows[key] = value
            self._size += size
            while self._size > _CACHE_BYTES:
                self._size -= _size(*self._rows.popitem(last=False))
        return value

    def begin_write(self, keys: Collection[bytes]) -> None:
        self._writing, self.era = keys, None
        for key in self._rows.keys() & keys:
            self._size -= _size(key, self._rows.pop(key))

    def end_write(self) -> None:
        self._writing, self.era = (), object()


def _size(key: bytes, value: bytes | None) -> int:
    return _OVERHEAD_BYTES + len(key) + (len(value) if value else 0)
