"""Reading and writing each shape of value in the corpus, and a large array."""

import importlib.util
import itertools
import pickle
import random
from collections.abc import Iterator
from statistics import geometric_mean
from typing import Any

from bench import corpus
from bench.harness import Batch, Run, elapsed_ns, measure
from bench.peers import OURS, WARP
from bench.results import Check, Finding, Row, Table
from bench.store import Store
from bench.workload import make_keys, require
from shmcache.codec import pack

GETS = Table("value-gets", "nanoseconds per get")
SETS = Table("value-sets", "nanoseconds per set")
LIMITS = Table("value-limits", "nanoseconds per call")
ARRAYS = Table("value-arrays", "nanoseconds per call", peers=False)
_KEYS = 1000
_ARRAY_BYTES = 600_000
_rng = random.Random(1)


def _verify(store: Store, key: Any, value: Any) -> None:
    (found,) = store.read([key])
    equal = found == value
    is_same = type(found) is type(value) and (equal if type(equal) is bool else equal.all())
    require(is_same, f"{store.name} gave a wrong value")


def _calls(store: Store, keys: list[Any], value: Any, operation: str) -> Batch:
    loop, write = store.loop(getattr(store, operation)), store.loop(store.set)

    def batch(count: int) -> int:
        chosen = _rng.choices(keys, k=count)
        if operation == "set":
            write(chosen[-1:], 0 * value if hasattr(value, "dtype") else None)
        elapsed = elapsed_ns(loop, chosen, value)
        _verify(store, chosen[-1], value)
        return elapsed

    return batch


def _wrap_ring(run: Run, ours: Store) -> None:
    """So that a write reclaims dead bytes, and finds its pages mapped."""
    filler = bytes(10_000)
    for key in itertools.islice(itertools.cycle(make_keys(100)), 2 * run.memory_bytes // 10_000):
        ours.cache.set(key, filler)


def _compare(run: Run, ours: Store, value: Any) -> tuple[dict[str, list[float]], ...]:
    """The samples of get and of set."""
    # Room for warp-cache's framing, which for a tuple is not pickle's.
    value_bytes = len(pickle.dumps(value)) + 64
    largest_bytes = max(value_bytes, len(pack(value, run.memory_bytes)))
    keys = make_keys(min(run.scaled(_KEYS), run.memory_bytes // 3 // largest_bytes))
    ours.cache.clear()
    with run.stores([WARP], value_bytes=value_bytes) as rivals:
        stores = [ours, *rivals]
        for store in stores:
            store.load(dict.fromkeys(keys, value))
        return tuple(
            run.time_calls({s.name: _calls(s, keys, value, operation) for s in stores})
            for operation in ("get", "set")
        )


def _summary(rows: list[Row], operation: str, mean: float, worst: float) -> Iterator[Check]:
    ratios = [ratio for row in rows if (ratio := row.ratio(WARP))]
    label = f"{operation}, {len(rows)} shapes of value / {WARP}"
    yield Check(f"{label}, geometric mean", geometric_mean(ratios) if ratios else None, mean)
    yield Check(f"{label}, worst", max(ratios, default=None), worst)


@measure("values")
def values(run: Run) -> Iterator[Finding]:
    gets, sets = [], []
    with run.stores([OURS]) as (ours,):
        _wrap_ring(run, ours)
        for label, value in corpus.shapes().items():
            got, stored = _compare(run, ours, value)
            gets.append(Row(GETS, label, got))
            sets.append(Row(SETS, label, stored))
        yield from (*gets, *sets, *_summary(gets, "get", 0.6, 1), *_summary(sets, "set", 0.4, 0.8))
        for label, value in corpus.unfavourable().items():
            got, stored = _compare(run, ours, value)
            yield from (Row(LIMITS, f"get {label}", got), Row(LIMITS, f"set {label}", stored))


def _cold_copies(value: Any, memory_bytes: int) -> Batch:
    """By turns to as much memory as the cache has, which is where a ring must write."""
    places = itertools.cycle([value.copy() for _ in range(memory_bytes // value.nbytes)])

    def copy(count: int) -> None:
        for place in itertools.islice(places, count):
            place[:] = value

    return lambda count: elapsed_ns(copy, count)


@measure("array")
def array(run: Run) -> Iterator[Finding]:
    labels = {operation: f"{operation} a 600 KB array" for operation in ("get", "set")}
    if not importlib.util.find_spec("numpy"):
        yield from (Check(f"{label} / one copy", None, 1.2) for label in labels.values())
        return
    import numpy

    value = numpy.random.default_rng(1).random(run.scaled(_ARRAY_BYTES) // 8)
    keys = make_keys(20)
    with run.stores([OURS]) as (ours,):
        _wrap_ring(run, ours)
        ours.cache.clear()
        ours.load(dict.fromkeys(keys, value))
        places = {key: value.copy() for key in keys}
        bare = Store("copy", places, get="cache[key].copy()", set="cache[key][:] = value")
        for operation, label in labels.items():
            batches = {OURS: _calls(ours, keys, value, operation)}
            batches["one copy"] = _calls(bare, keys, value, operation)
            if operation == "set":
                batches["one copy to cold memory"] = _cold_copies(value, run.memory_bytes)
            row = Row(ARRAYS, label, run.time_calls(batches))
            yield from (row, row.against("one copy", 1.2))
