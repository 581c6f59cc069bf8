"""The keys, values and scratch caches that every benchmark uses."""

import random
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import shmcache

CACHE_BYTES = 64 * 1024 * 1024
KEY_BYTES = 16
VALUE_BYTES = 100
TTL_SECONDS = 3600


class WrongResult(Exception):
    """A cache did not do what was being measured, so its figure would mean nothing."""


def require(condition: object, problem: str) -> None:
    if not condition:
        raise WrongResult(problem)


def make_key(number: int) -> str:
    return f"key:{number:012d}"


def make_keys(count: int, start: int = 0) -> list[str]:
    return [make_key(number) for number in range(start, start + count)]


def value_for(key: str, size: int = VALUE_BYTES) -> bytes:
    """A value that no other key has."""
    return (key.encode() * (size // len(key) + 1))[:size]


def zipf(population: int, count: int, rng: random.Random, exponent: float = 0.99) -> list[int]:
    """Draw `count` ranks below `population`; rank 0 is the most popular."""
    weights = list(accumulate((rank + 1) ** -exponent for rank in range(population)))
    return rng.choices(range(population), cum_weights=weights, k=count)


def unique_name() -> str:
    return f"bench_{uuid.uuid4().hex[:16]}"


@contextmanager
def scratch_cache(size: int = CACHE_BYTES, **options: Any) -> Iterator[shmcache.Cache]:
    name = unique_name()
    try:
        with shmcache.Cache.create(name, size, **options) as cache:
            yield cache
    finally:
        shmcache.destroy(name)
