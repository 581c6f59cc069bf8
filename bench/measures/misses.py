"""Misses on traces, beside exact LRU."""

from collections.abc import Iterator

from bench import hit_ratio
from bench.harness import Run, measure
from bench.peers import OURS
from bench.results import Check, Finding, Row, Table
from bench.traces import zipf_and_scan

MISSES = Table("misses", "percent of requests missed")
SLOT_MISSES = Table("slot-misses", MISSES.title)
LRU = "exact LRU"


def _misses(run: Run, *, by_slots: bool) -> Iterator[Finding]:
    traces = run.traces or [zipf_and_scan(run.scaled(400_000))]
    replays = hit_ratio.replay_all(traces, by_slots=by_slots)
    label = f"misses{' when slots run out' * by_slots} / {LRU}"
    for each in replays:
        yield Row(
            SLOT_MISSES if by_slots else MISSES,
            f"{each.trace}, {each.share:.0%} ({each.held:,} {'slots' if by_slots else each.unit})",
            {
                OURS: [100 * each.misses / each.requests],
                LRU: [100 * each.lru_misses / each.requests],
            },
        )
    mean, worst = hit_ratio.mean_and_worst(replays)
    yield Check(f"{label}, mean", mean, hit_ratio.MEAN_TARGET)
    yield Check(f"{label}, worst case", worst, hit_ratio.WORST_TARGET)


@measure("hit-ratio")
def misses(run: Run) -> Iterator[Finding]:
    return _misses(run, by_slots=False)


@measure("slots")
def slot_misses(run: Run) -> Iterator[Finding]:
    return _misses(run, by_slots=True)
