"""Misses on traces, beside exact LRU."""

from collections.abc import Iterator

from bench import hit_ratio
from bench.harness import Run, measure
from bench.peers import OURS
from bench.results import Check, Finding, Row, Table
from bench.traces import zipf_and_scan

MISSES = Table("misses", "percent of requests missed")
LRU = "exact LRU"


@measure("hit-ratio")
def misses(run: Run) -> Iterator[Finding]:
    replays = hit_ratio.replay_all(run.traces or [zipf_and_scan(run.scaled(400_000))])
    for each in replays:
        yield Row(
            MISSES,
            f"{each.trace}, {each.share:.0%} ({each.held:,} {each.unit})",
            {
                OURS: [100 * each.misses / each.requests],
                LRU: [100 * each.lru_misses / each.requests],
            },
        )
    mean, worst = hit_ratio.mean_and_worst(replays)
    yield Check(f"misses / {LRU}, mean", mean, hit_ratio.MEAN_TARGET)
    yield Check(f"misses / {LRU}, worst case", worst, hit_ratio.WORST_TARGET)
