"""Forked processes that work on one cache for a given time."""

import multiprocessing
import os
import random
import signal
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import cycle
from multiprocessing.connection import Connection
from typing import Any

from bench.store import Store
from bench.workload import require

CORES = 2
_STEPS = 20_000
_REPLY_SECONDS = 120
# Workers keep these blocked: the parent ends them.
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
_MIX = """\
for key, value in steps:
    if value is None:
        found = {get}
    else:
        {set}
return found
"""


@dataclass(frozen=True)
class Load:
    """Each worker starts at its own place in `keys`, and writes at its own random steps."""

    keys: Sequence[Any]
    write_share: float = 0.0


class Workers:
    def __init__(self, name: str, pipes: list[Connection]) -> None:
        self._name, self._pipes = name, pipes

    def throughput(self, load: str, processes: int, seconds: float) -> float:
        """Calls a second, from a common start until the last process stops."""
        start = time.monotonic() + 0.005
        for pipe in self._pipes[:processes]:
            pipe.send((load, start, start + seconds))
        replies = self.replies(processes)
        require(all(right for _, _, right in replies), f"{self._name} gave a wrong value")
        return sum(calls for calls, _, _ in replies) / (max(end for _, end, _ in replies) - start)

    def replies(self, processes: int) -> list[Any]:
        pipes = self._pipes[:processes]
        require(all(pipe.poll(_REPLY_SECONDS) for pipe in pipes), f"{self._name} hangs")
        return [pipe.recv() for pipe in pipes]


@contextmanager
def start_workers(
    store: Store, entries: Mapping[Any, Any], loads: Mapping[str, Load], count: int
) -> Iterator[Workers]:
    """Fork `count` workers. A store that cannot cross a fork is closed in this process."""
    if store.reopen:
        store.cache.close()
    context = multiprocessing.get_context("fork")
    processes, pipes = [], []
    try:
        for index in range(count):
            ours, theirs = context.Pipe()
            pipes.append(ours)
            process = context.Process(
                target=_work, args=(store, entries, loads, index, theirs, ours)
            )
            # A handler that ran inside a fork hook would have its exception swallowed.
            signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
            try:
                process.start()
                processes.append(process)
            finally:
                signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
            theirs.close()
            require(ours.poll(_REPLY_SECONDS) and ours.recv(), f"{store.name} did not start")
        yield Workers(store.name, pipes)
    finally:
        for process in processes:
            process.kill()
        for process in processes:
            process.join()
        for pipe in pipes:
            pipe.close()


def _chunks(
    load: Load, entries: Mapping[Any, Any], size: int, rng: random.Random
) -> Iterator[list[tuple[Any, Any]]]:
    """Endless lists of (key, value to write or None). Each ends with a read, to be checked."""
    count = min(len(load.keys), _STEPS, 100 * size) // size * size
    start = rng.randrange(len(load.keys) - count + 1)
    keys = load.keys[start : start + count]
    writable = [step for step in range(count) if (step + 1) % size]
    writes = set(rng.sample(writable, round(count * load.write_share)))
    steps = [(key, entries[key] if step in writes else None) for step, key in enumerate(keys)]
    yield from cycle([steps[at : at + size] for at in range(0, count, size)])


def _work(
    store: Store,
    entries: Mapping[Any, Any],
    loads: Mapping[str, Load],
    index: int,
    pipe: Connection,
    parents_end: Connection,
) -> None:
    parents_end.close()
    cores = sorted(os.sched_getaffinity(0))[:CORES]
    os.sched_setaffinity(0, {cores[index % len(cores)]})
    if store.reopen:
        store.cache = store.reopen()
    run = store.function("steps", _MIX.format(get=store.get, set=store.set))
    size, rng = 500 if store.fast else 10, random.Random(index)
    chunks = {name: _chunks(load, entries, size, rng) for name, load in loads.items()}
    pipe.send(True)
    with suppress(EOFError):
        while True:
            name, start, stop = pipe.recv()
            next(chunks[name])  # The first builds them all.
            time.sleep(max(start - time.monotonic(), 0))
            calls, right = 0, True
            while (now := time.monotonic()) < stop or not calls:
                steps = next(chunks[name])
                right &= run(steps) == entries[steps[-1][0]]
                calls += size
            pipe.send((calls, now, right))
