"""A TieredCache: a local hit beside Redis's GET, and how long an invalidation takes."""

import multiprocessing
import os
import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection
from statistics import quantiles
from typing import Any

from bench.harness import Batch, Run, elapsed_ns, measure
from bench.peers import OURS
from bench.results import Check, Finding, Row, Table, paired_ratio
from bench.servers import redis_server
from bench.workload import make_keys, require, scratch_cache, value_for
from shmcache import Cache

HITS = Table("tiered", "nanoseconds per call", peers=False)
LAG = Table("lag", "microseconds", peers=False)
_REDIS = "Redis"
_PREFIX = "bench:"
_STR_HIT = "`get`, `str` key"
_TARGET = "Redis GET / local hit of a TieredCache"


def _get_each(get: Callable[[Any], Any], keys: Sequence[Any]) -> None:
    for key in keys:
        get(key)


def _hits(get: Callable[[Any], Any], expected: dict[Any, bytes]) -> Batch:
    keys, rng = list(expected), random.Random(1)

    def batch(count: int) -> int:
        chosen = rng.choices(keys, k=count)
        elapsed = elapsed_ns(_get_each, get, chosen)
        require(all(get(key) == expected[key] for key in chosen[-5:]), "a wrong value was read")
        return elapsed

    return batch


def _fill(cache: Cache, get: Callable[[Any], Any], expected: dict[Any, bytes]) -> None:
    """Reads until all are local hits. Word of a write may drop the first copy."""
    while True:
        misses = cache.stats().misses
        require(all(get(key) == expected[key] for key in expected), "the tier changed a value")
        if cache.stats().misses == misses:
            return


def _listen(cache: Cache, path: str, parent: Connection) -> None:
    import redis

    from shmcache.integrations.redis import TieredCache

    with TieredCache(cache, redis.Redis(unix_socket_path=path), _PREFIX) as tier:
        while not tier.listening:
            time.sleep(0.001)
        parent.send(None)
        parent.recv()


@contextmanager
def _listener(cache: Cache, path: str) -> Iterator[None]:
    """Another process of the host listens, as it does for all workers but one."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_listen, args=(cache, path, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        yield
    finally:
        process.kill()
        process.join()


def _lags_us(tier: Any, client: Any, count: int) -> list[float]:
    lags = []
    for number in range(count):
        # Polling the tier itself would add the refill's round trip to the lag.
        while tier.get("lag") != number or not len(tier.cache):
            time.sleep(0.001)
        start_ns = time.perf_counter_ns()
        client.incr(_PREFIX + "lag")
        while len(tier.cache):
            os.sched_yield()
        lags.append((time.perf_counter_ns() - start_ns) / 1000)
    return lags


@measure("tiered")
def tiered(run: Run) -> Iterator[Finding]:
    if _REDIS not in run.peers:
        yield Check(_TARGET, None, 50, at_least=True)
        return
    import redis

    from shmcache.integrations.redis import TieredCache

    values = {key: value_for(key) for key in make_keys(1000)}
    by_int = dict(enumerate(values.values()))
    by_tuple = {("user", number): value for number, value in by_int.items()}
    with redis_server(run.memory_bytes) as path, scratch_cache(run.memory_bytes) as cache:
        client = redis.Redis(unix_socket_path=path, single_connection_client=True)
        remote = {(_PREFIX + key).encode(): value for key, value in values.items()}
        client.mset({**remote, _PREFIX + "lag": 0})
        with _listener(cache, path), TieredCache(cache, client, _PREFIX) as tier:
            lags = _lags_us(tier, client, run.scaled(2000))
            tier.set_many({**by_int, **by_tuple})
            calls: dict[str, tuple[Callable[[Any], Any], dict[Any, bytes]]] = {
                _STR_HIT: (tier.get, values),
                "`get`, `int` key": (tier.get, by_int),
                "`get`, tuple key": (tier.get, by_tuple),
                "`get_or_load`": (lambda key: tier.get_or_load(key, bytes), values),
                "memoized call": (tier.memoize(name="f")(lambda key: values[key]), values),
            }
            for get, expected in calls.values():
                _fill(tier.cache, get, expected)
            batches = {label: _hits(*call) for label, call in calls.items()}
            samples = run.time_calls({**batches, _REDIS: _hits(client.get, remote)})
    for label in calls:
        yield Row(HITS, label, {OURS: samples[label], _REDIS: samples[_REDIS]})
    yield Check(_TARGET, paired_ratio(samples[_REDIS], samples[_STR_HIT]), 50, at_least=True)
    cuts = quantiles(lags, n=100)
    yield Row(LAG, "invalidation lag", {"p50": [cuts[49]], "p99": [cuts[98]], "max": [max(lags)]})
