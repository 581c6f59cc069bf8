"""Registers measures, opens their peers, and times those in turn.

To add a measure, put a generator of `Row` and `Check` under `@measure("name")` in a module of
`bench.measures`, and list the module there. Tables, plots and losses follow from what it yields.
"""

import gc
import random
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from bench.peers import PEERS
from bench.results import Finding
from bench.store import Setup, Store
from bench.traces import Trace
from bench.workload import CACHE_BYTES

Name = TypeVar("Name")
Sample = TypeVar("Sample")
# Does this many operations, checks them, and returns the nanoseconds that they alone took.
Batch = Callable[[int], int]


@dataclass(frozen=True)
class Run:
    """The settings of one run."""

    peers: Sequence[str]
    traces: Sequence[Trace] = ()
    quick: bool = False

    @property
    def memory_bytes(self) -> int:
        return self.scaled(CACHE_BYTES)

    def scaled(self, amount: int) -> int:
        """A quick run has a sixteenth of the memory, keys and time."""
        return max(amount // 16, 1) if self.quick else amount

    def rounds(self, full: int) -> int:
        return 1 if self.quick else full

    @contextmanager
    def stores(self, names: Iterable[str], **setup: Any) -> Iterator[list[Store]]:
        """Open those of the named peers that take part."""
        wanted = Setup(self.memory_bytes, **setup)
        with ExitStack() as stack:
            yield [stack.enter_context(PEERS[n].open(wanted)) for n in names if n in self.peers]

    def time_calls(self, batches: Mapping[str, Batch]) -> dict[str, list[float]]:
        """Nanoseconds per operation, in interleaved batches of about 15 ms each."""
        goal_ns = self.scaled(15_000_000)

        def sampler(batch: Batch) -> Callable[[], float]:
            count = 8
            while (elapsed := min(batch(count), batch(count))) < goal_ns / 4:
                count *= 4
            count = max(count * goal_ns // elapsed, 8)

            def sample() -> float:
                batch(count // 2)  # Warms the processor's caches after the previous peer.
                return batch(count) / count

            return sample

        return interleave({name: sampler(b) for name, b in batches.items()}, self.rounds(15))


Measure = Callable[[Run], Iterator[Finding]]
MEASURES: dict[str, Measure] = {}


def measure(name: str) -> Callable[[Measure], Measure]:
    def register(function: Measure) -> Measure:
        MEASURES[name] = function
        return function

    return register


def interleave(
    samplers: Mapping[Name, Callable[[], Sample]], rounds: int
) -> dict[Name, list[Sample]]:
    """Take one sample from each in every round, in an order shuffled for each round."""
    samples: dict[Name, list[Sample]] = {name: [] for name in samplers}
    rng = random.Random(1)
    for _ in range(rounds):
        for name in rng.sample(list(samplers), len(samplers)):
            samples[name].append(samplers[name]())
    return samples


@contextmanager
def collector_off() -> Iterator[None]:
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def elapsed_ns(function: Callable[..., object], *arguments: Any) -> int:
    with collector_off():
        start = time.perf_counter_ns()
        function(*arguments)
        return time.perf_counter_ns() - start
