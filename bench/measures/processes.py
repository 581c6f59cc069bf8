"""Throughput of several processes that share one cache and two cores."""

import random
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from bench.harness import Run, interleave, measure
from bench.peers import OURS, SHARED, WARP
from bench.results import Check, Finding, Row, Table, paired_ratio
from bench.workers import Load, start_workers
from bench.workload import make_keys, value_for, zipf

THROUGHPUT = Table("processes", "thousand calls a second, in total", higher_is_better=True)
_KEYS = 10_000
_MIXED, _READS, _ONE_KEY = "90% reads, Zipf keys", "reads, Zipf keys", "reads, one key"


@measure("processes")
def processes(run: Run) -> Iterator[Finding]:
    crowds = (4,) if run.quick else (8, 32)
    cases = [(_MIXED, count) for count in (2, *crowds)]
    cases += [(load, count) for load in (_READS, _ONE_KEY) for count in (1, 2)]
    seconds = run.scaled(200) / 1000
    entries = {key: value_for(key) for key in make_keys(run.scaled(_KEYS))}
    ranks = zipf(len(entries), run.scaled(200_000), random.Random(1))

    # A private dict in each process shows how far the machine itself scales.
    with run.stores((*SHARED, "dict")) as stores, ExitStack() as stack:
        samplers = {}
        for store in stores:
            stored = store.load(entries)
            keys = list(stored)
            drawn = [keys[rank] for rank in ranks]
            loads = {
                _MIXED: Load(drawn, write_share=0.1),
                _READS: Load(drawn),
                _ONE_KEY: Load(keys[:1] * len(drawn)),
            }
            workers = stack.enter_context(start_workers(store, stored, loads, max(crowds)))
            for load, count in cases:
                samplers[load, count, store.name] = partial(
                    workers.throughput, load, count, seconds
                )
        # The first round maps each worker's pages, and is dropped.
        samples = interleave(samplers, 1 + run.rounds(25))

    rows = {
        (load, count): Row(
            THROUGHPUT,
            f"{load}, {count} process{'es' * (count > 1)}",
            {s.name: [rate / 1000 for rate in samples[load, count, s.name][1:]] for s in stores},
        )
        for load, count in cases
    }

    def scaling(load: str, count: int, base: int, limit: float) -> Check:
        ratio = paired_ratio(rows[load, count].samples[OURS], rows[load, base].samples[OURS])
        return Check(f"{rows[load, count].label} / our {base}", ratio, limit, at_least=True)

    yield from rows.values()
    yield rows[_MIXED, 2].against(WARP, 2)
    yield from (scaling(load, 2, 1, 1.8) for load in (_READS, _ONE_KEY))
    yield from (scaling(_MIXED, count, 2, 0.7) for count in crowds)
