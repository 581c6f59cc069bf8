"""The msgpack extension types: their codes, and the bytes of each value that is no container.

These bytes are stored in regions and snapshots, so they never change; see docs/formats.md.
Decoders raise whatever damaged bytes make them raise, and `codec.unpack` names it.
"""

import re
import struct
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Context, Decimal, InvalidOperation
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from shmcache.errors import SerializerError

# Markers. They have no payload, and stand first in an array to give its type.
TUPLE = 0
SET = 1
FROZENSET = 2

BIG_INT = 3
BYTEARRAY = 4
DATETIME = 5
DATE = 6
TIME = 7
TIMEDELTA = 8
DECIMAL = 9
UUID_BYTES = 10

_DATETIME = struct.Struct(">HBBBBBIB")
_DATE = struct.Struct(">HBB")
_TIME = struct.Struct(">BBBIB")
_TIMEDELTA = struct.Struct(">iII")
_OFFSET = struct.Struct(">q")

_ZONE_UTC = b"\x00"
_ZONE_OFFSET = b"\x01"
_ZONE_NAMED_OFFSET = b"\x02"
_ZONE_KEY = b"\x03"

# ZoneInfo makes a path and a module name of its key, so it only gets keys of the usual shape.
_KEY_SHAPE = re.compile(r"[\w+-]{1,64}(/[\w+-]{1,64}){0,5}", re.ASCII)
_MICROSECOND = timedelta(microseconds=1)
# The thread's own context might read damaged text as NaN.
_STRICT_DECIMALS = Context(capitals=1, traps=[InvalidOperation])


def unsupported(what: str) -> TypeError:
    return TypeError(
        f'cannot store {what}; convert it to a supported type, or use serializer="pickle"'
    )


def type_name(kind: type) -> str:
    prefix = "" if kind.__module__ == "builtins" else f"{kind.__module__}."
    return prefix + kind.__qualname__


def _survives_by_key(value: datetime | time, zone: ZoneInfo) -> bool:
    """Whether a reader, who has only the zone's key, gets an equal value."""
    if zone.key is None or not _KEY_SHAPE.fullmatch(zone.key):
        return False
    try:
        found = ZoneInfo(zone.key)
    except (ZoneInfoNotFoundError, OSError, ValueError):
        return False
    return found is zone or value.replace(tzinfo=found) == value


def _encode_zone(value: datetime | time) -> bytes:
    zone = value.tzinfo
    if zone is None:
        return b""
    if zone is UTC:
        return _ZONE_UTC
    if type(zone) is timezone:
        # Unlike tzname(), this tells a name that was given from one made of the offset.
        offset, *name = zone.__getinitargs__()  # type: ignore[attr-defined]
        packed = _OFFSET.pack(offset // _MICROSECOND)
        if name:
            return _ZONE_NAMED_OFFSET + packed + str.encode(name[0], "utf-8", "surrogatepass")
        return _ZONE_OFFSET + packed
    if type(zone) is not ZoneInfo:
        raise unsupported(
            f"a {type(value).__name__} whose tzinfo is of type {type_name(type(zone))}, "
            "not datetime.timezone or zoneinfo.ZoneInfo"
        )
    if not _survives_by_key(value, zone):
        raise unsupported(f"a {type(value).__name__} whose ZoneInfo is not ZoneInfo(key)")
    return _ZONE_KEY + zone.key.encode("ascii")


def _decode_zone(data: bytes) -> tzinfo | None:
    if not data:
        return None
    if data == _ZONE_UTC:
        return UTC
    kind, rest = data[:1], data[1:]
    if kind == _ZONE_OFFSET:
        return timezone(_OFFSET.unpack(rest)[0] * _MICROSECOND)
    if kind == _ZONE_NAMED_OFFSET:
        name = rest[_OFFSET.size :].decode("utf-8", "surrogatepass")
        return timezone(_OFFSET.unpack_from(rest)[0] * _MICROSECOND, name)
    if kind != _ZONE_KEY or not _KEY_SHAPE.fullmatch(key := rest.decode("ascii")):
        raise ValueError("not a time zone")
    try:
        return ZoneInfo(key)
    except (ZoneInfoNotFoundError, OSError) as error:
        raise SerializerError(
            f"the value uses the time zone {key!r}, which this process cannot load; "
            "install or upgrade tzdata"
        ) from error


def _encode_datetime(v: datetime) -> bytes:
    fields = _DATETIME.pack(
        v.year, v.month, v.day, v.hour, v.minute, v.second, v.microsecond, v.fold
    )
    return fields + _encode_zone(v)


def _decode_datetime(data: bytes) -> datetime:
    year, month, day, hour, minute, second, microsecond, fold = _DATETIME.unpack_from(data)
    zone = _decode_zone(data[_DATETIME.size :])
    value = datetime(year, month, day, hour, minute, second, microsecond, zone)
    return value.replace(fold=fold) if fold else value


def _encode_time(v: time) -> bytes:
    return _TIME.pack(v.hour, v.minute, v.second, v.microsecond, v.fold) + _encode_zone(v)


def _decode_time(data: bytes) -> time:
    hour, minute, second, microsecond, fold = _TIME.unpack_from(data)
    return time(hour, minute, second, microsecond, _decode_zone(data[_TIME.size :]), fold=fold)


ENCODERS: dict[type, tuple[int, Callable[[Any], bytes]]] = {
    int: (BIG_INT, lambda v: v.to_bytes(v.bit_length() // 8 + 1, "big", signed=True)),
    bytearray: (BYTEARRAY, bytes),
    datetime: (DATETIME, _encode_datetime),
    date: (DATE, lambda v: _DATE.pack(v.year, v.month, v.day)),
    time: (TIME, _encode_time),
    timedelta: (TIMEDELTA, lambda v: _TIMEDELTA.pack(v.days, v.seconds, v.microseconds)),
    Decimal: (DECIMAL, lambda v: _STRICT_DECIMALS.to_sci_string(v).encode("ascii")),
    UUID: (UUID_BYTES, lambda v: v.bytes),
}

DECODERS: dict[int, Callable[[bytes], object]] = {
    BIG_INT: lambda data: int.from_bytes(data, "big", signed=True),
    BYTEARRAY: bytearray,
    DATETIME: _decode_datetime,
    DATE: lambda data: date(*_DATE.unpack(data)),
    TIME: _decode_time,
    TIMEDELTA: lambda data: timedelta(*_TIMEDELTA.unpack(data)),
    DECIMAL: lambda data: Decimal(data.decode("ascii"), _STRICT_DECIMALS),
    UUID_BYTES: lambda data: UUID(bytes=data),
}
