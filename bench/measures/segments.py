"""What the number of segments costs and buys: values of mixed sizes, and writers that compete."""

import math
import random
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from statistics import fmean

from bench.harness import Run, collector_off, interleave, measure
from bench.hit_ratio import lru_misses
from bench.peers import OURS
from bench.results import Check, Finding, Row, Table
from bench.store import Store
from bench.workers import Load, start_workers
from bench.workload import KEY_BYTES, make_key, make_keys, require, scratch_cache, value_for, zipf
from shmcache import Cache, layout

MIXED = Table("mixed-sizes", "values of mixed sizes", peers=False)
WRITERS = Table("segment-writers", "thousand calls a second, in total", peers=False)
_SIZE = 256 * 1024 * 1024
_DEFAULT = "default"
_COLUMNS = {_DEFAULT: None, "16 segments": 16, "64 segments": 64}
_USED = "percent of bytes used"


def _replay(cache: Cache, keys: Sequence[int], sizes: Mapping[int, int]) -> dict[str, float]:
    """Get each key, and set it on a miss. The first third, which fills the cache, is not timed."""
    clock, capacity = time.thread_time_ns, cache.stats().capacity_bytes
    used, times = [], []
    for step, key in enumerate(keys):
        name, is_full = make_key(key), step > len(keys) // 3
        if (found := cache.get(name)) is None:
            value = value_for(name, sizes[key])
            start = clock()
            cache.set(name, value)
            if is_full:
                times.append((clock() - start) / 1000)
        else:
            require(found == value_for(name, sizes[key]), "shmcache returned a wrong value")
        if is_full and step % 200 == 0:
            used.append(cache.stats().used_bytes / capacity)
    times.sort()
    weights = {key: layout.entry_bytes(KEY_BYTES, size) for key, size in sizes.items()}
    return {
        "largest entry, KiB": cache.max_entry_size / 1024,
        _USED: 100 * fmean(used),
        "percent of requests missed": 100 * cache.stats().misses / len(keys),
        "the same for exact LRU with all the bytes": (
            100 * lru_misses(keys, capacity, weights) / len(keys)
        ),
        "a write in microseconds, median": times[len(times) // 2],
        "a write in microseconds, p99.9": times[round(0.999 * (len(times) - 1))],
        "a write in microseconds, maximum": times[-1],
    }


def _mixed_sizes(run: Run) -> Iterator[Finding]:
    rng, largest = random.Random(1), run.scaled(1_000_000)
    draw = partial(rng.lognormvariate, math.log(largest / 100), 1.8)
    sizes = {key: min(math.ceil(draw()), largest) for key in range(25_000)}
    keys = zipf(len(sizes), 30_000 if run.quick else 120_000, rng, exponent=0.8)
    figures = {}
    for column, segments in _COLUMNS.items():
        with scratch_cache(run.scaled(_SIZE), segments=segments, hash_seed=1) as cache:
            with collector_off():
                figures[column] = _replay(cache, keys, sizes)
            require(cache.stats().evictions, "the cache never filled")
    for label in figures[_DEFAULT]:
        yield Row(MIXED, label, {column: [figures[column][label]] for column in figures})
    used = figures[_DEFAULT][_USED] / 100
    yield Check("mixed sizes, bytes used / capacity", used, 0.85, at_least=True)


def _writers(run: Run) -> Iterator[Finding]:
    entries = {key: value_for(key) for key in make_keys(run.scaled(10_000))}
    keys = list(entries)
    drawn = [keys[rank] for rank in zipf(len(keys), run.scaled(200_000), random.Random(1))]
    loads = {f"{share:.0%} writes": Load(drawn, write_share=share) for share in (0.1, 0.99)}
    crowds = (2,) if run.quick else (2, 32)
    cases = [(load, count) for load in loads for count in crowds]
    with ExitStack() as stack:
        samplers = {}
        for column, segments in _COLUMNS.items():
            cache = stack.enter_context(scratch_cache(run.scaled(_SIZE), segments=segments))
            store = Store(OURS, cache, fast=True)
            workers = stack.enter_context(
                start_workers(store, store.load(entries), loads, max(crowds))
            )
            for case in cases:
                samplers[case, column] = partial(workers.throughput, *case, run.scaled(200) / 1000)
        # The first round maps each worker's pages, and is dropped.
        samples = interleave(samplers, 1 + run.rounds(7))
    for case in cases:
        rates = {each: [rate / 1000 for rate in samples[case, each][1:]] for each in _COLUMNS}
        yield Row(WRITERS, "{}, {} processes".format(*case), rates)


@measure("segments")
def segments(run: Run) -> Iterator[Finding]:
    yield from _mixed_sizes(run)
    yield from _writers(run)
