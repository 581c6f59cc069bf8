"""Builds snapshot files from docs/formats.md alone, without the product's writer."""

import struct
import zlib

NEVER = 2**48 - 1


def checked(*blocks):
    crc, out = 0, b""
    for block in blocks:
        crc = zlib.crc32(block, crc)
        out += block + struct.pack("<I", crc)
    return out


def header(version=1):
    return b"\x89SHMSNAP" + struct.pack("<I", version)


def head(key_type, encoding, key_bytes, value_bytes, created_ms=1, deadline_ms=NEVER):
    return struct.pack(
        "<BBHIQQ", key_type, encoding, key_bytes, value_bytes, created_ms, deadline_ms
    )


def record(key=b"k", value=b"v", key_type=0, encoding=0, **times):
    return head(key_type, encoding, len(key), len(value), **times), key + value


def end(count):
    return head(255, 0, 0, 0, count, 0)


def snapshot(*records):
    return checked(header(), *(block for pair in records for block in pair), end(len(records)))
