"""Fuzzes one of the Python parsers: `parsers.py TARGET CORPUS [libFuzzer's options]`.

Each target allows only the documented errors, and what it accepts must survive a round trip.
"""

import contextlib
import io
import struct
import sys
import zlib
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import atheris
import msgpack

with atheris.instrument_imports(include=["shmcache"]):
    from shmcache import codec, units
    from shmcache._native import CacheBase, RawBase
    from shmcache.errors import CorruptCache, EntryTooLarge, SerializerError, SnapshotError
    from shmcache.layout import Encoding
    from shmcache.snapshot import _format as snapshot_format
    from shmcache.snapshot._format import Record

LIMIT = 1 << 20
HEAD_BYTES = 24


def with_checksums(data: bytes) -> bytes:
    """Mends a snapshot's checksums, which would otherwise stop every change at the door."""
    mended, crc, start = bytearray(data), 0, 0

    def mend(length: int) -> bool:
        nonlocal crc, start
        end = start + length
        if end + 4 > len(data):
            return False
        crc = zlib.crc32(data[start:end], crc)
        struct.pack_into("<I", mended, end, crc)
        start = end + 4
        return True

    whole = mend(len(snapshot_format.MAGIC) + 4)
    while whole and mend(HEAD_BYTES):
        whole = mend(sum(struct.unpack_from("<HI", data, start - 4 - HEAD_BYTES + 2)))
    return bytes(mended)


def written(records: list[Record]) -> bytes:
    file = io.BytesIO()
    snapshot_format.write_records(file, records)
    return file.getvalue()


def read(data: bytes) -> list[Record]:
    return list(snapshot_format.read_records(io.BytesIO(data), LIMIT, now_ms=1000))


def snapshot(data: bytes) -> None:
    for file in (data, with_checksums(data)):
        try:
            records = read(file)
        except (SnapshotError, EntryTooLarge):
            continue
        assert read(written(records)) == records


class Decoder(CacheBase):
    """The C decoder of plain trees, with no region behind it."""

    def _failure(self, status: int, detail: int) -> Exception:
        return CorruptCache()


def values(data: bytes) -> None:
    with contextlib.suppress(CorruptCache):
        plain = RawBase(Decoder()).decode(Encoding.MSGPACK, data)
        assert repr(plain) == repr(msgpack.unpackb(data, strict_map_key=False))
    try:
        value = codec.unpack(data)
    except (CorruptCache, SerializerError):
        return
    try:
        packed = codec.pack(value, LIMIT)
    except ValueError as error:
        assert "nested" in str(error)
        return
    # Not the values themselves: a NaN is unequal to itself, and a set may change its order.
    assert sorted(codec.pack(codec.unpack(packed), LIMIT)) == sorted(packed)


def sizes(data: bytes) -> None:
    text = data.decode("utf-8", "surrogateescape")
    try:
        size = units.parse_size(text)
    except ValueError as error:
        assert "size" in str(error)
    else:
        assert size >= 0 and units.parse_size(f"{size % 10**90} B") == size % 10**90
        units.format_size(size)
    try:
        seconds = units.parse_duration(text)
    except ValueError as error:
        assert "duration" in str(error)
    else:
        assert seconds >= 0
        units.format_duration(seconds)


RECORDS = [
    Record("text", Encoding.UTF8, "é".encode(), 1, None),
    Record(b"bytes", Encoding.ASCII, b"a", 1, 2000),
    Record(-1, Encoding.INT, bytes(8), 1, 500),
]
VALUES = [
    {"name": "Ada", "scores": [1, -200, 2.5, None, True, b"x"]},
    (1, {2}, frozenset({(3,)}), {(4,): 2**70}, bytearray(b"a")),
    datetime(2020, 1, 2, tzinfo=UTC),
    time(1, 2, tzinfo=timezone(timedelta(hours=1), "CET")),
    [date(2020, 1, 2), timedelta(1), Decimal("1.5E+3"), UUID(int=1)],
]
ZONED_TIME = msgpack.packb(msgpack.ExtType(7, bytes(8) + b"\x03Europe/Paris"))
TARGETS: dict[str, tuple[Callable[[bytes], None], list[bytes]]] = {
    "snapshot": (snapshot, [written([]), written(RECORDS)]),
    "values": (values, [ZONED_TIME, *(codec.pack(value, LIMIT) for value in VALUES)]),
    "sizes": (sizes, [b"64MB", b"1.5 gib", b" .5k", b"4096", b"1h30m", b"250ms"]),
}


def main() -> None:
    target, seeds = TARGETS[sys.argv.pop(1)]
    for number, seed in enumerate(seeds):
        Path(sys.argv[1], f"seed-{number}").write_bytes(seed)
    atheris.Setup(sys.argv, atheris.instrument_func(target))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
