"""Reads with copy=False, beside caches that keep objects and beside a plain small hit."""

import importlib.util
import pickle
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from bench.harness import Batch, Run, collector_off, elapsed_ns, measure
from bench.peers import OURS, ULTRA, WARP
from bench.results import Check, Finding, Row, Table
from bench.store import Store
from bench.workload import make_key, require, value_for

HITS = Table("no-copy", "nanoseconds per hit")
FIRST_READS = Table("no-copy-first", "nanoseconds for the first read after a write", peers=False)
_COPYING, _PLAIN = "with a copy", "plain, 100 bytes"
_TARGET = 2


def _values(run: Run) -> dict[str, Any]:
    """None stands for a value whose package is missing."""
    count, array_bytes, array = run.scaled(20_000), run.scaled(1_000_000), None
    if importlib.util.find_spec("numpy"):
        import numpy

        array = numpy.arange(array_bytes // 8, dtype="float64")
    return {
        "100 bytes": value_for("small"),
        f"a {count:,}-entry dict": {f"/route/{number}": number for number in range(count)},
        f"a dict of {count:,} tuples": {
            f"/route/{number}": (number, "GET") for number in range(count)
        },
        f"a {array_bytes / 1e6:.2g} MB array": array,
    }


def _verify(store: Store, found: Any, value: Any) -> None:
    same = found == value
    require(same if isinstance(same, bool) else same.all(), f"{store.name} gave a wrong value")


def _hits(store: Store, key: str, value: Any) -> Batch:
    keys, loop = list(store.load({key: value})), store.loop(store.get)

    def batch(count: int) -> int:
        elapsed = elapsed_ns(loop, keys * count)
        _verify(store, store.read(keys)[0], value)
        return elapsed

    return batch


def _first_reads(store: Store, key: str, value: Any) -> Batch:
    """The time includes freeing the value that was read before, whoever held it."""
    read, clock = store.function("key", f"return {store.get}"), time.perf_counter_ns

    def batch(count: int) -> int:
        elapsed, found = 0, read(key)
        with collector_off():
            for _ in range(count):
                store.cache.set(key, value)
                start = clock()
                found = read(key)
                elapsed += clock() - start
        _verify(store, found, value)
        return elapsed

    return batch


@measure("no-copy")
def no_copy(run: Run) -> Iterator[Finding]:
    key = make_key(0)
    for label, value in _values(run).items():
        title = f"copy=False, {label}"
        target = f"{title} / our plain hit on 100 bytes"
        if value is None:
            yield Check(target, None, _TARGET)
            continue
        names, value_bytes = (OURS, WARP, ULTRA, "lru_cache"), len(pickle.dumps(value)) + 1024
        with run.stores(names, value_bytes=value_bytes) as (ours, *others):
            both = [replace(ours, get="cache.get(key, copy=False)"), replace(ours, name=_COPYING)]
            batches = {store.name: _hits(store, key, value) for store in both + others}
            batches[_PLAIN] = _hits(ours, make_key(1), value_for("plain"))
            hits = run.time_calls(batches)
            first = run.time_calls({store.name: _first_reads(store, key, value) for store in both})
        yield Check(target, Row(HITS, title, hits).ratio(_PLAIN), _TARGET)
        del hits[_PLAIN]
        yield Row(HITS, title, hits)
        yield Row(FIRST_READS, label, first)
