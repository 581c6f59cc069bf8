"""What 10 and 100 times the entries do to each cost."""

import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

from bench import instructions
from bench.harness import Run, elapsed_ns, interleave, measure
from bench.results import Check, Finding, Row, Table, paired_ratio
from bench.workload import make_keys, require, scratch_cache, value_for
from shmcache import Cache
from shmcache.layout import MIN_SIZE

INSTRUCTIONS = Table("instructions", "instructions per call", peers=False)
GROWTH = Table("growth", "nanoseconds", peers=False)
_BASE_ENTRIES = 4000
# "Flat" and "linear" allow for noise, and for the larger caches outgrowing the processor's.
_GROWTH_LIMIT = 1.5


def _attach_ns(cache: Cache) -> float:
    return median(elapsed_ns(lambda: Cache.attach(cache.name).close()) for _ in range(21))


def _costs(count: int, size: int, largest_size: int) -> dict[str, float]:
    entries = dict.fromkeys(make_keys(count), value_for("growth"))
    costs: dict[str, float] = {}
    with scratch_cache(largest_size) as cache:
        cache.set_many(entries)
        costs["attach and close, same region"] = _attach_ns(cache)
    with scratch_cache(size) as cache, tempfile.TemporaryDirectory() as directory:
        cache.set_many(entries)
        costs["attach and close, region in proportion"] = _attach_ns(cache)
        done: list[int] = []
        path = Path(directory, "snapshot")
        for label, step in {
            "iterate, per entry": lambda: done.append(sum(1 for _ in cache.items())),
            "save, per entry": lambda: done.append(cache.save(path)),
            "resize to double, per entry": lambda: cache.resize(2 * size),
        }.items():
            costs[label] = elapsed_ns(step) / count
        require({*done, len(cache)} == {count}, "iterate, save or resize lost entries")
    return costs


@measure("growth")
def growth(run: Run) -> Iterator[Finding]:
    base, largest = run.scaled(_BASE_ENTRIES), run.memory_bytes
    samplers = {
        f"{base * scale:,} entries": partial(
            _costs, base * scale, max(largest * scale // 100, MIN_SIZE), largest
        )
        for scale in instructions.SCALES
    }
    rounds = interleave(samplers, run.rounds(3))
    first, *larger = rounds
    for label in rounds[first][0]:
        samples = {column: [costs[label] for costs in each] for column, each in rounds.items()}
        worst = max(paired_ratio(samples[column], samples[first]) for column in larger)
        yield Row(GROWTH, label, samples)
        yield Check(f"{label}: worse of 10x and 100x / 1x", worst, _GROWTH_LIMIT)


@measure("instructions")
def instruction_counts(run: Run) -> Iterator[Finding]:
    label = "instructions per call: worst of 10x and 100x / 1x"
    if not shutil.which("valgrind"):
        yield Check(f"{label} (valgrind is missing)", None, 1.1)
        return
    counts = instructions.count(["hit"] if run.quick else list(instructions.MEASURES))
    for name, row in counts.items():
        yield Row(INSTRUCTIONS, name, {f"{scale}x entries": [n] for scale, n in row.items()})
    yield Check(label, max(max(row[10], row[100]) / row[1] for row in counts.values()), 1.1)
