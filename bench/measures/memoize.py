"""A hit through the memoize decorator, beside warp-cache's shared decorator."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from bench.harness import Batch, Run, elapsed_ns, measure
from bench.peers import OURS, WARP
from bench.results import Finding, Row, Table
from bench.workload import TTL_SECONDS, make_keys, require, scratch_cache, unique_name, value_for

HITS = Table("memoize", "nanoseconds per call")
_ARGUMENTS = 1000

Function = Callable[[Any], bytes]


@contextmanager
def _ours(function: Function, run: Run) -> Iterator[Function]:
    with scratch_cache(run.memory_bytes) as cache:
        yield cache.memoize(TTL_SECONDS, name="shop.catalogue.product_page")(function)


@contextmanager
def _warp(function: Function, run: Run) -> Iterator[Function]:
    import warp_cache

    name = function.__qualname__ = unique_name()
    # The smallest slots that hold these keys and values, which are its fastest.
    sizes = {"max_key_size": 24, "max_value_size": 112}
    try:
        yield warp_cache.cache(2 * _ARGUMENTS, TTL_SECONDS, "shared", **sizes)(function)
    finally:
        for path in Path("/dev/shm").glob(f"warp_cache_*_{name}_*"):
            path.unlink()


def _call_each(function: Function, arguments: Sequence[Any]) -> None:
    for argument in arguments:
        function(argument)


def _hits(peer: str, arguments: Sequence[Any], run: Run, stack: ExitStack) -> Batch:
    computed = []

    def page(argument: Any) -> bytes:
        computed.append(argument)
        return value_for(str(argument))

    memoized = stack.enter_context((_ours if peer == OURS else _warp)(page, run))
    _call_each(memoized, arguments)
    require(all(memoized(a) == value_for(str(a)) for a in arguments), f"{peer} changed a result")

    def batch(count: int) -> int:
        elapsed = elapsed_ns(_call_each, memoized, list(islice(cycle(arguments), count)))
        require(len(computed) == len(arguments), f"{peer} missed")
        return elapsed

    return batch


@measure("memoize")
def memoize(run: Run) -> Iterator[Finding]:
    peers = [peer for peer in (OURS, WARP) if peer in run.peers]
    cases = {"int": range(100_000, 100_000 + _ARGUMENTS), "str": make_keys(_ARGUMENTS)}
    for kind, arguments in cases.items():
        with ExitStack() as stack:
            samples = run.time_calls({p: _hits(p, list(arguments), run, stack) for p in peers})
        row = Row(HITS, f"memoized hit, one {kind} argument", samples)
        yield row
        yield row.against(WARP, 1)
