"""Time a hit in the Django backend and in LocMemCache, in one process."""

import argparse
import json
import statistics
import time
from collections.abc import Callable
from typing import Any

import django
from django.conf import settings
from django.core.cache.backends.base import BaseCache
from django.core.cache.backends.locmem import LocMemCache
from django.http import HttpResponse

from bench.tables import figure, table
from bench.workload import TTL_SECONDS, make_keys, require, scratch_cache, value_for
from shmcache.integrations.django import ShmCache

KEYS = 1000
ROUNDS = 51
VALUES: dict[str, Callable[[str], Any]] = {
    "100 bytes": value_for,
    "dict of 4 fields": lambda key: {"id": key, "name": "Ada", "visits": 3, "roles": ["admin"]},
    "10 KB HttpResponse": lambda key: HttpResponse(value_for(key, 10_000)),
}


def _content(value: Any) -> Any:
    return value.content if isinstance(value, HttpResponse) else value


def _time_hits(backend: BaseCache, keys: list[str]) -> float:
    """Microseconds per hit. CPU time leaves out what other programs take meanwhile."""
    start_ns = time.thread_time_ns()
    for key in keys:
        backend.get(key)
    return (time.thread_time_ns() - start_ns) / len(keys) / 1000


def measure(make_value: Callable[[str], Any], rounds: int = ROUNDS) -> dict[str, float]:
    """The median of each backend's rounds. The two take turns."""
    keys = make_keys(KEYS)
    with scratch_cache() as cache:
        backends: dict[str, BaseCache] = {
            "shmcache": ShmCache(cache.name, {}),
            "LocMemCache": LocMemCache(cache.name, {"OPTIONS": {"MAX_ENTRIES": 2 * KEYS}}),
        }
        for backend in backends.values():
            backend.set_many({key: make_value(key) for key in keys}, TTL_SECONDS)
        times: dict[str, list[float]] = {name: [] for name in backends}
        for _ in range(rounds):
            for name, backend in backends.items():
                times[name].append(_time_hits(backend, keys))
        for name, backend in backends.items():
            right = (_content(backend.get(key)) == _content(make_value(key)) for key in keys)
            require(all(right), f"{name} lost or changed a value")
            backend.clear()
    return {name: statistics.median(samples) for name, samples in times.items()}


def render(results: dict[str, dict[str, float]]) -> str:
    return table(
        ["value", "shmcache, µs", "LocMemCache, µs", "times as fast"],
        (
            [value, *map(figure, (*row.values(), row["LocMemCache"] / row["shmcache"]))]
            for value, row in results.items()
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.django_hit", description=__doc__)
    parser.add_argument("--rounds", type=int, default=ROUNDS, help=f"of {KEYS:,} hits each")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    settings.configure()
    results = {value: measure(make, options.rounds) for value, make in VALUES.items()}
    print(
        json.dumps(results) if options.json else f"Django {django.__version__}\n{render(results)}"
    )


if __name__ == "__main__":
    main()
