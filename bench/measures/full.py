"""Full caches: how much they hold, what an insert costs, and how slow the slowest writes are."""

import random
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain
from statistics import median

from bench.harness import Run, collector_off, elapsed_ns, interleave, measure
from bench.measures.calls import CALLS
from bench.peers import EVICTING, OURS, WARP
from bench.results import Check, Finding, Row, Table
from bench.store import Store
from bench.workload import make_key, make_keys, require, value_for

CAPACITY = Table("capacity", "entries held", higher_is_better=True)
CHURN = Table("churn", "nanoseconds per set")
_VALUE = value_for("full")
_TIME_EACH_SET = """\
times = []
for other, key in steps:
    written, key = key, other
    {get}
    key = written
    start = clock()
    {set}
    times.append(clock() - start)
return times
"""


class _FullStore:
    """A store written to until a tenth of its entries have been evicted."""

    def __init__(self, store: Store, memory_bytes: int) -> None:
        assert store.count
        self.store, self.count = store, store.count
        self.written = 0
        self.rng = random.Random(1)
        self.insert = store.loop(store.set)
        self.time_each = store.function(
            "steps, value, clock", _TIME_EACH_SET.format(get=store.get, set=store.set)
        )
        while self.written <= 1.1 * self.count():
            require(self.written * len(_VALUE) < 2 * memory_bytes, f"{store.name} never evicts")
            store.load(dict.fromkeys(self._new_keys(memory_bytes // 16384), _VALUE))
        self.held = self.count()

    def _new_keys(self, count: int) -> list[str]:
        self.written += count
        return make_keys(count, self.written - count)

    def inserts(self, count: int) -> int:
        keys = list(map(self.store.key, self._new_keys(count)))
        elapsed = elapsed_ns(self.insert, keys, _VALUE)
        self.store.verify({keys[-1]: _VALUE})
        return elapsed

    def churn(self, count: int) -> list[int]:
        """Time each set: new keys and recent ones by turns, each after a get of a recent one."""

        def recent() -> str:
            return make_key(self.written - 1 - int(self.rng.random() * self.held))

        key = self.store.key
        steps = [
            (key(recent()), key(recent() if step % 2 else self._new_keys(1)[0]))
            for step in range(count)
        ]
        with collector_off():
            times: list[int] = self.time_each(steps, _VALUE, time.perf_counter_ns)
        self.store.verify({steps[-1][1]: _VALUE})
        return times


def _clock_ns() -> float:
    clock = time.perf_counter_ns
    return median(-clock() + clock() for _ in range(10_000))


def _churn(run: Run, stores: list[_FullStore]) -> Iterator[Finding]:
    samplers = {
        full.store.name: partial(full.churn, run.scaled(50_000 if full.store.fast else 1000))
        for full in stores
    }
    rounds = interleave(samplers, run.rounds(10))
    times = {name: sorted(chain.from_iterable(parts)) for name, parts in rounds.items()}
    # Left in, the clock's own time would raise the median and so flatter the ratio.
    clock_ns = _clock_ns()

    def percentile(label: str, share: float) -> Row:
        samples = {n: [t[round(share * (len(t) - 1))] - clock_ns] for n, t in times.items()}
        return Row(CHURN, f"set under churn, {label}", samples)

    middle, tail = percentile("median", 0.5), percentile("p99.9", 0.999)
    yield from (middle, percentile("p99", 0.99), tail, percentile("maximum", 1))
    yield Check(f"{tail.label} / median", tail.medians()[OURS] / middle.medians()[OURS], 50)


@measure("full")
def full_caches(run: Run) -> Iterator[Finding]:
    with run.stores(EVICTING) as opened:
        stores = [_FullStore(store, run.memory_bytes) for store in opened]
        held = {full.store.name: [float(full.held)] for full in stores}
        yield Row(CAPACITY, f"entries in {run.memory_bytes >> 20} MiB", held)

        samples = run.time_calls({full.store.name: full.inserts for full in stores})
        for full in stores:
            require(full.count() < 1.05 * full.held, f"{full.store.name} was not full")
        row = Row(CALLS, "insert that evicts", samples)
        yield from (row, row.against(WARP, 0.8))
        yield from _churn(run, stores)
