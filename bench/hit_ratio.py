"""Replay traces through the real cache, beside exact LRU that holds as much."""

import argparse
import json
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean

from bench.tables import table
from bench.traces import Trace, read_trace, zipf_and_scan
from bench.workload import KEY_BYTES, VALUE_BYTES, make_key, require, scratch_cache, value_for
from shmcache import layout

SHARES = (0.02, 0.10, 0.25)
MEAN_TARGET = 0.95
WORST_TARGET = 1.05
_SAMPLES = 500


@dataclass(frozen=True)
class Replay:
    trace: str
    share: float
    region_bytes: int
    unit: str
    wanted: int
    held: int
    requests: int
    misses: int
    lru_misses: int
    ratio: float


def lru_misses(
    keys: Iterable[int], capacity: int, weights: Mapping[int, float] | None = None
) -> int:
    """Count exact LRU's misses. A key weighs 1 by default; one that cannot fit is not admitted."""
    held: OrderedDict[int, float] = OrderedDict()
    misses, used = 0, 0.0
    for key in keys:
        if key in held:
            held.move_to_end(key)
            continue
        misses += 1
        weight = 1 if weights is None else weights[key]
        if weight <= capacity:
            held[key] = weight
            used += weight
            while used > capacity:
                used -= held.popitem(last=False)[1]
    return misses


def _capacity_bytes(region_bytes: int) -> int:
    geometry = layout.plan(region_bytes)
    return geometry.segment_capacity_bytes * geometry.segments


def _region_for(capacity_bytes: int) -> int:
    sizes = range(layout.MIN_SIZE, 2 * (capacity_bytes + layout.MIN_SIZE), 64)
    return sizes[bisect_left(sizes, capacity_bytes, key=_capacity_bytes)]


def _max_entries_for(slots: int, region_bytes: int) -> int:
    def slots_of(max_entries: int) -> int:
        geometry = layout.plan(region_bytes, max_entries=max_entries)
        return geometry.segment_slots * geometry.segments

    return 1 + bisect_left(range(1, slots), slots, key=slots_of)


def replay(trace: Trace, share: float, seed: int = 1, *, by_slots: bool = False) -> Replay:
    """Get each key, and set it on a miss, in a cache with room for `share` of the trace.

    `by_slots` gives it slots for that share of the keys and bytes to spare, and ignores sizes.
    """
    names = {key: make_key(number) for number, key in enumerate(dict.fromkeys(trace.keys))}
    by_bytes, options = bool(trace.sizes) and not by_slots, {}
    if by_slots:
        wanted = max(round(share * len(names)), 1)
        sizes = dict.fromkeys(names, KEY_BYTES)
        region_bytes = layout.MIN_SIZE + 4 * wanted * layout.entry_bytes(KEY_BYTES, KEY_BYTES)
        options = {"max_entries": _max_entries_for(wanted, region_bytes)}
    elif trace.sizes:
        sizes = trace.sizes
        wanted = int(share * sum(layout.entry_bytes(KEY_BYTES, size) for size in sizes.values()))
        region_bytes = _region_for(wanted)
    else:
        wanted = max(round(share * len(names)), 1)
        # Where even the smallest region would hold too many entries, the values grow.
        room = _capacity_bytes(layout.MIN_SIZE) // max(wanted, 4)
        size = max(VALUE_BYTES, room - layout.entry_bytes(KEY_BYTES, 0))
        sizes = dict.fromkeys(names, size)
        region_bytes = _region_for(wanted * layout.entry_bytes(KEY_BYTES, size))

    held = misses = 0
    step = max(len(trace.keys) // _SAMPLES, 1)
    with scratch_cache(region_bytes, hash_seed=seed, **options) as cache:
        largest = cache.max_entry_size - KEY_BYTES
        for start in range(0, len(trace.keys), step):
            for key in trace.keys[start : start + step]:
                name, size = names[key], sizes[key]
                value = cache.get(name)
                if value is not None:
                    require(value == value_for(name, size), "shmcache returned a wrong value")
                    continue
                misses += 1
                if size <= largest:
                    cache.set(name, value_for(name, size))
            held = max(held, cache.stats().used_bytes if by_bytes else len(cache))
        stats = cache.stats()
        require(not by_slots or stats.collisions == stats.evictions, "the bytes ran out first")

    # LRU gets the most that the cache ever held, and is spared the entries too large for it.
    weights = {
        key: layout.entry_bytes(KEY_BYTES, size) if size <= largest else float("inf")
        for key, size in sizes.items()
    }
    reference = lru_misses(trace.keys, held, weights if by_bytes else None)
    return Replay(
        trace=trace.name,
        share=share,
        region_bytes=region_bytes,
        unit="bytes" if by_bytes else "entries",
        wanted=wanted,
        held=held,
        requests=len(trace.keys),
        misses=misses,
        lru_misses=reference,
        ratio=misses / reference,
    )


def replay_all(traces: Iterable[Trace], seed: int = 1, *, by_slots: bool = False) -> list[Replay]:
    return [replay(trace, share, seed, by_slots=by_slots) for trace in traces for share in SHARES]


def mean_and_worst(replays: Sequence[Replay]) -> tuple[float, float]:
    ratios = [each.ratio for each in replays]
    return fmean(ratios), max(ratios)


def render(replays: Sequence[Replay]) -> str:
    rows = [
        (
            each.trace,
            f"{each.share:.0%}",
            f"{each.held:,} {each.unit}",
            f"{each.misses / each.requests:.2%}",
            f"{each.lru_misses / each.requests:.2%}",
            f"{each.ratio:.3f}",
        )
        for each in replays
    ]
    return table(("trace", "room for", "held", "misses", "LRU misses", "ratio"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.hit_ratio", description=__doc__)
    parser.add_argument(
        "traces",
        nargs="*",
        type=Path,
        metavar="TRACE",
        help="plain or .xz, a line for each request: KEY [SIZE] (default: Zipf with scans)",
    )
    parser.add_argument("--seed", type=int, default=1, help="the cache's hash_seed")
    parser.add_argument("--by-slots", action="store_true", help="let slots run out before bytes")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args()
    try:
        traces = [read_trace(path) for path in options.traces] or [zipf_and_scan()]
    except (OSError, ValueError) as error:
        parser.error(str(error))
    replays = replay_all(traces, options.seed, by_slots=options.by_slots)
    mean, worst = mean_and_worst(replays)
    if options.json:
        print(json.dumps({"mean": mean, "worst": worst, "cases": list(map(asdict, replays))}))
    else:
        print(render(replays))
        print(
            f"\nmean {mean:.3f} (target {MEAN_TARGET}), worst {worst:.3f} (target {WORST_TARGET})"
        )


if __name__ == "__main__":
    main()
