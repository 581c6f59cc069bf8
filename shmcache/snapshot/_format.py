"""The bytes of a snapshot file, written and read as a stream; see docs/formats.md.

    file     | header | record | record | ... | end record |
    record   | head | check | key | value | check |

Each check is the CRC-32 of all the file's bytes before it, other checks left out. So a length is
trusted only after it is checked, and a record that is moved, repeated or lost is noticed.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

from shmcache._native import original_key, stored_key
from shmcache._types import Key
from shmcache.errors import CorruptCache, EntryTooLarge, SnapshotError
from shmcache.units import format_size

MAGIC = b"\x89SHMSNAP"
VERSION = 1
MAX_RECORD_BYTES = 1 << 31  # Key plus value; no cache holds a larger entry.

_VERSION = struct.Struct("<I")
_CHECK = struct.Struct("<I")
# Key type, encoding, key bytes, value bytes, created_ms, deadline_ms.
_HEAD = struct.Struct("<BBHIQQ")
_KEY_STR, _KEY_BYTES, _KEY_INT, _END = 0, 1, 2, 255
_NEVER = (1 << 48) - 1
_CHUNK_BYTES = 1 << 20

# From `enum shm_encoding` in native/engine/format.h.
_ENC_ASCII, _ENC_UTF8, _ENC_LAST = 1, 4, 11
_VALUE_BYTES = {2: 8, 3: 8, 5: 0, 6: 0, 7: 0}  # int, float, None, False, True


class Record(NamedTuple):
    """One entry, with its value as the cache stores it."""

    key: Key
    encoding: int
    data: bytes
    created_ms: int
    deadline_ms: int | None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode("utf-8", "surrogatepass")
    except UnicodeDecodeError:
        return False
    return True


def _is_sound(record: Record) -> bool:
    """Whether a cache could have held the record. Serialized values are not looked into."""
    _, encoding, data, created_ms, deadline_ms = record
    return (
        encoding <= _ENC_LAST
        and len(data) == _VALUE_BYTES.get(encoding, len(data))
        and (encoding != _ENC_ASCII or data.isascii())
        and (encoding != _ENC_UTF8 or _is_utf8(data))
        and created_ms <= _NEVER
        and (deadline_ms is None or deadline_ms < _NEVER)
    )


def _encode_key(key: Key) -> tuple[int, bytes]:
    key = stored_key(key)
    if isinstance(key, str):
        return _KEY_STR, key.encode("utf-8", "surrogatepass")
    if isinstance(key, bytes):
        return _KEY_BYTES, key
    return _KEY_INT, key.to_bytes(8, "little", signed=True)


def _decode_key(key_type: int, data: bytes) -> Key | None:
    if key_type == _KEY_STR and _is_utf8(data):
        return data.decode("utf-8", "surrogatepass")
    if key_type == _KEY_INT and len(data) == 8:
        return int.from_bytes(data, "little", signed=True)
    return original_key(data) if key_type == _KEY_BYTES else None


def write_records(file: BinaryIO, records: Iterable[Record]) -> int:
    """Writes a whole snapshot, and returns the number of records."""
    crc = count = 0

    def write_checked(data: bytes) -> None:
        nonlocal crc
        crc = zlib.crc32(data, crc)
        file.write(data)
        file.write(_CHECK.pack(crc))

    write_checked(MAGIC + _VERSION.pack(VERSION))
    for record in records:
        key, encoding, data, created_ms, deadline_ms = record
        if not _is_sound(record):
            # One such record would make the whole file unreadable.
            raise CorruptCache(f"the entry {key!r:.100} is damaged; delete it, and save again")
        key_type, key_data = _encode_key(key)
        deadline = _NEVER if deadline_ms is None else deadline_ms
        write_checked(
            _HEAD.pack(key_type, encoding, len(key_data), len(data), created_ms, deadline)
        )
        write_checked(key_data + data)
        count += 1
    write_checked(_HEAD.pack(_END, 0, 0, 0, count, 0))
    return count


class _Source:
    """Reads a file in order, keeping its running checksum."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._crc = zlib.crc32(MAGIC)
        self.offset = len(MAGIC)

    def damaged(self, cause: str) -> SnapshotError:
        return SnapshotError(
            f"the snapshot is damaged: {cause} at byte {self.offset:,}; use another copy, or save "
            "it again"
        )

    def _take(self, size: int) -> bytes:
        data = self._file.read(size)
        self.offset += len(data)
        if len(data) < size:
            raise _truncated(self.offset)
        return data

    def read(self, size: int, *, keep: bool = True) -> bytes:
        """Reads `size` bytes and their check. Memory grows only with what the file really has."""
        chunks = []
        while size:
            chunk = self._take(min(size, _CHUNK_BYTES))
            size -= len(chunk)
            self._crc = zlib.crc32(chunk, self._crc)
            if keep:
                chunks.append(chunk)
        if self._take(_CHECK.size) != _CHECK.pack(self._crc):
            raise self.damaged("a checksum does not match")
        return b"".join(chunks)


def _truncated(size: int) -> SnapshotError:
    return SnapshotError(
        f"the snapshot is truncated after {size:,} bytes; use a whole copy, or save it again"
    )


def _read_header(file: BinaryIO) -> _Source:
    magic = file.read(len(MAGIC))
    if magic != MAGIC:
        if MAGIC.startswith(magic):
            raise _truncated(len(magic))
        raise SnapshotError(
            f"the file is not a shmcache snapshot: it starts with {magic!r}; give a file that "
            "save wrote"
        )
    source = _Source(file)
    (version,) = _VERSION.unpack(source.read(_VERSION.size))
    if version > VERSION:
        raise SnapshotError(
            f"the snapshot has format version {version}, newer than the {VERSION} that this "
            "release reads; upgrade shmcache"
        )
    if version != VERSION:
        raise source.damaged(f"there is no format version {version}")
    return source


def read_records(
    file: BinaryIO, limit: int = MAX_RECORD_BYTES, now_ms: int = 0
) -> Iterator[Record]:
    """Yields the checked records of a buffered file, except those expired at `now_ms`.

    The file is known to be whole only once the generator ends. Raises SnapshotError, or
    EntryTooLarge, without reading it, for a live record whose key plus value is over `limit`.
    """
    source = _read_header(file)
    count = 0
    while True:
        head = _HEAD.unpack(source.read(_HEAD.size))
        key_type, encoding, key_bytes, value_bytes, created_ms, deadline = head
        if key_type == _END:
            break
        count += 1
        size = key_bytes + value_bytes
        if size > MAX_RECORD_BYTES:
            raise source.damaged(
                f"a record of {size:,} bytes is over the limit of {format_size(MAX_RECORD_BYTES)}"
            )
        if encoding > _ENC_LAST:
            raise SnapshotError(
                f"the snapshot uses value encoding {encoding}, which is newer than this release; "
                "upgrade shmcache"
            )
        if deadline <= now_ms:
            source.read(size, keep=False)
            continue
        if size > limit:
            raise EntryTooLarge(
                f"entry {count:,} of the snapshot needs {format_size(size)} ({size:,} bytes), the "
                f"limit is {format_size(limit)} ({limit:,} bytes); load it into a cache with "
                "fewer segments or a larger size"
            )
        body = source.read(size)
        key = _decode_key(key_type, body[:key_bytes])
        if key is None:
            raise source.damaged("a key is invalid")
        deadline_ms = None if deadline == _NEVER else deadline
        record = Record(key, encoding, body[key_bytes:], created_ms, deadline_ms)
        if not _is_sound(record):
            raise source.damaged("an entry is invalid")
        yield record
    if head != (_END, 0, 0, 0, count, 0):
        raise source.damaged("the end record does not match the entries")
    if file.read(1):
        raise source.damaged("data follows the end record")
