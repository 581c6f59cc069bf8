"""Fuzzes one of the Python parsers: `parsers.py TARGET CORPUS [libFuzzer's options]`.

Each target allows only the documented errors, and what it accepts must survive a round trip.
"""

import io
import struct
import sys
import zlib
from collections.abc import Callable
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["shmcache"]):
    from shmcache import units
    from shmcache.errors import EntryTooLarge, SnapshotError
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
TARGETS: dict[str, tuple[Callable[[bytes], None], list[bytes]]] = {
    "snapshot": (snapshot, [written([]), written(RECORDS)]),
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
