"""One value of every supported kind, and a comparison that also looks at types."""

import struct
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

PARIS = ZoneInfo("Europe/Paris")

# fixtures/snapshot-v1.bin holds these under their names. Add to them, but never change one.
SAMPLES = {
    "none": None,
    "false": False,
    "true": True,
    "int": -42,
    "int64 min": -(2**63),
    "uint64 max": 2**64 - 1,
    "big int": 2**64,
    "big negative int": -(2**63) - 1,
    "huge int": 7**900,
    "float": 1.5,
    "odd floats": [-0.0, float("inf"), float("nan")],
    "ascii": "plain",
    "text": "café \U0001f600 \x00",
    "surrogates": "\ud800 \ud83d\ude00",
    "bytes": b"\x00\xff",
    "bytearray": bytearray(b"\x00\xff"),
    "plain tree": {"name": "Ada", "tags": ["a", 1, 2.5, None, True, b"b"]},
    "tuple": (1, ("two", [3]), ()),
    "set": {1, "two", (3,)},
    "frozenset": frozenset({frozenset({1}), b"two"}),
    "empties": ["", b"", bytearray(), [], (), {}, set(), frozenset()],
    "any keys": {1: 0, 2.5: 1, None: 2, b"k": 3, (1, (2,)): 4, frozenset({1}): 5, date.max: 6},
    "naive datetime": datetime(2024, 2, 29, 23, 59, 58, 999_999),
    "utc datetime": datetime(1, 1, 1, tzinfo=UTC),
    "offset datetime": datetime.max.replace(tzinfo=timezone(-timedelta(hours=3, microseconds=1))),
    "named datetime": datetime(2024, 1, 1, tzinfo=timezone(timedelta(0), "GMT é")),
    "repeated hour": datetime(2023, 10, 29, 2, 30, fold=1, tzinfo=PARIS),
    "date": date(2024, 2, 29),
    "times": [time(1, 2, 3, 4, fold=1), time(12, tzinfo=UTC), time(12, tzinfo=PARIS)],
    "timedeltas": [timedelta.min, timedelta.max, timedelta(microseconds=-1)],
    "decimals": [Decimal(text) for text in ("1.10", "-0", "1E+999999", "-Infinity", "sNaN12")],
    "uuid": UUID("12345678-1234-5678-1234-567812345678"),
}


def exactly(value):
    """A form that is equal for two values only if their types, zones, signs and order are too."""
    kind = type(value)
    if kind is dict:
        return kind, tuple(map(exactly, value.items()))
    if kind in (list, tuple):
        return kind, tuple(map(exactly, value))
    if kind in (set, frozenset):
        return kind, len(value), frozenset(map(exactly, value))
    if kind is float:
        return kind, struct.pack("d", value)
    return kind, value if kind is int else repr(value)
