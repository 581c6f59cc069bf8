"""Calls that go through a whole cache, beside the Redis commands that do the same."""

import random
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from bench import servers
from bench.harness import Run, elapsed_ns, interleave, measure
from bench.peers import OURS
from bench.results import Finding, Row, Table
from bench.workload import TTL_SECONDS, VALUE_BYTES, make_keys, require, scratch_cache
from shmcache import Cache

WHOLE = Table("whole", "milliseconds")
_REDIS = "Redis"
_ENTRIES = 200_000
_MATCHES = 100
# Prefixes. Redis turns a key down soonest when its first letter differs.
_NONE, _FEW, _ALL = "other:", make_keys(1)[0][:-2], "key:"

Sampler = Callable[[], float]


def _timed(call: Callable[[], object], expected: int, before: Callable[[], object]) -> float:
    """`call` returns a count, or what it has found."""
    results: list[Any] = []
    before()
    elapsed = elapsed_ns(lambda: results.append(call()))
    count = len(results[0]) if isinstance(results[0], list) else results[0]
    require(count == expected, f"a whole-cache call dealt with {count} entries, not {expected}")
    return elapsed / 1e6


def _sampler(
    call: Callable[[], object], expected: int, before: Callable[[], object] = lambda: None
) -> Sampler:
    return partial(_timed, call, expected, before)


def _ours(cache: Cache, entries: dict[str, bytes], ttl: int | None, path: Path) -> list[Sampler]:
    cache.set_many(entries, ttl)
    few = dict(islice(entries.items(), _MATCHES))
    return [
        _sampler(lambda: cache.save(path), len(entries)),
        _sampler(lambda: cache.load(path), len(entries), cache.clear),
        _sampler(lambda: cache.delete_prefix(_NONE), 0),
        _sampler(lambda: list(cache.keys(_FEW)), _MATCHES),
        _sampler(lambda: list(cache.keys(_ALL)), len(entries)),
        _sampler(lambda: cache.delete_prefix(_FEW), _MATCHES, lambda: cache.set_many(few, ttl)),
        _sampler(lambda: cache.delete_prefix(_ALL), len(entries), lambda: cache.load(path)),
    ]


def _theirs(client: Any, entries: dict[str, bytes], ttl: int | None) -> list[Sampler]:
    with client.pipeline(transaction=False) as pipeline:
        for key, value in entries.items():
            pipeline.set(key, value, ttl)
        pipeline.execute()

    def then_count(*command: str) -> object:
        client.execute_command(*command)
        return client.dbsize()

    few = _sampler(lambda: client.keys(_FEW + "*"), _MATCHES)
    every = _sampler(lambda: client.keys(_ALL + "*"), len(entries))
    return [
        _sampler(lambda: then_count("SAVE"), len(entries)),
        _sampler(lambda: then_count("DEBUG", "RELOAD", "NOSAVE"), len(entries), client.flushall),
        _sampler(lambda: client.keys(_NONE + "*"), 0),
        *(few, every) * 2,
    ]


def _compare(
    run: Run,
    limits: Mapping[str, float | None],
    count: int = _ENTRIES,
    value_bytes: int = VALUE_BYTES,
    ttl: int | None = None,
    compression: str = "yes",
) -> Iterator[Finding]:
    """`limits` names the first so many of the calls above, each with its target if it has one."""
    rng = random.Random(1)
    entries = {key: rng.randbytes(value_bytes) for key in make_keys(run.scaled(count))}
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "snapshot")
        cache = stack.enter_context(scratch_cache(run.memory_bytes))
        samplers = {OURS: _ours(cache, entries, ttl, path)}
        if _REDIS in run.peers:
            import redis

            options = "--enable-debug-command", "local", "--rdbcompression", compression
            socket = stack.enter_context(servers.redis_server(0, *options))
            client = stack.enter_context(redis.Redis(unix_socket_path=socket))
            samplers[_REDIS] = _theirs(client, entries, ttl)
        for index, (label, limit) in enumerate(limits.items()):
            turn = {name: each[index] for name, each in samplers.items()}
            row = Row(WHOLE, label, interleave(turn, run.rounds(5 if limit else 3)))
            yield row
            if limit:
                yield row.against(_REDIS, limit)


def _labels(case: str, calls: int) -> dict[str, None]:
    return {f"{call}, {case}": None for call in ("save", "load", "delete_prefix")[:calls]}


@measure("whole")
def whole_cache_calls(run: Run) -> Iterator[Finding]:
    calls = {
        "save": 1,
        "load": 1,
        "delete_prefix, none match": 2,
        "keys(prefix), 100 match": 2,
        "keys(prefix), all match": 2,
        "delete_prefix, 100 match": 2,
        "delete_prefix, all match": 2,
    }
    yield from _compare(run, calls)
    yield from _compare(run, _labels("with TTLs", 2), ttl=TTL_SECONDS)
    yield from _compare(run, _labels("Redis not compressing", 2), compression="no")
    yield from _compare(run, _labels("2,000 of 20 KB", 2), 2000, 20_000)
    yield from _compare(run, _labels("16 of 1 MB", 3), 16, 1_000_000)
