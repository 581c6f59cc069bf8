"""The records that a cache returns, and the aliases in its signatures."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from enum import Enum
from types import EllipsisType
from typing import Any, Final, SupportsIndex, TypeAlias
from uuid import UUID

Key: TypeAlias = str | bytes | int | UUID | date | tuple[Any, ...] | SupportsIndex
# Ellipsis stands for "left out", since None means "never expires".
TTL: TypeAlias = int | float | timedelta | str | EllipsisType | None
Progress: TypeAlias = Callable[[int, int], None]


class _Unchanged(Enum):
    UNCHANGED = "UNCHANGED"

    def __repr__(self) -> str:
        return "shmcache.UNCHANGED"


# What `transform`'s function returns to write nothing.
UNCHANGED: Final = _Unchanged.UNCHANGED


@dataclass(frozen=True)
class Entry:
    """A stored entry. Times are Unix seconds, and `size` is the encoded key plus value."""

    key: Key
    value: Any
    created_at: float
    expires_at: float | None
    size: int


@dataclass(frozen=True)
class Stats:
    """A cache's counters, summed over all processes, dead ones too."""

    hits: int
    misses: int
    hit_rate: float
    sets: int
    overwrites: int
    deletes: int
    delete_misses: int
    touches: int
    evictions: int
    expirations: int
    collisions: int
    rejected: int
    recoveries: int
    entries: int
    slots: int
    size: int
    capacity_bytes: int
    used_bytes: int
    eviction_age: float
    processes: int


@dataclass(frozen=True)
class SegmentStats:
    """One segment. Its counters run from the last resize; `reset_stats` leaves them alone."""

    index: int
    entries: int
    slots: int
    used_bytes: int
    capacity_bytes: int
    evictions: int
    expirations: int
    collisions: int
    recoveries: int
    eviction_age: float
