"""A worker's process: it operates without pause, and meddles with itself when told to."""

import gc
import os
import random
import signal
import tempfile
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import IO, NoReturn

from bench.storm.client import Client, shared_numbers

SIZES = ["2MB", "2304KB"]
MEDDLINGS = ["close_descriptors", "read_lock_file", "start_timer", "fork", "resize"]
TIMER_SECONDS = 0.0002


class Worker:
    """Made once for a seat. Each process that takes the seat starts from a forked copy."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.meddled = {name: shared_numbers(1) for name in MEDDLINGS}
        self._order = shared_numbers(1)
        self._rng = random.Random()
        self._files: list[IO[bytes]] = []

    def start(self, seed: int) -> int:
        self._order[0], parent = 0, os.getpid()
        self._rng.seed(seed)
        return os.fork() or self._end_after(lambda: self._work(parent))

    def order(self, meddling: str) -> None:
        self._order[0] = MEDDLINGS.index(meddling) + 1

    def has_obeyed(self) -> bool:
        return not self._order[0]

    def _end_after(self, action: Callable[[], None]) -> NoReturn:
        try:
            action()
        except Exception:
            traceback.print_exc()
            self.client.count("crashes")
        finally:
            os._exit(0)

    def _work(self, parent: int) -> None:
        gc.freeze()  # Inherited garbage would close its descriptors a second time.
        client = self.client
        while os.getppid() == parent:
            for _ in range(20):
                client.attempt(client.operate, self._rng)
                client.count("operations")
            if order := self._order[0]:
                client.attempt(getattr(self, name := MEDDLINGS[order - 1]))
                self.meddled[name][0] += 1
                self._order[0] = 0
                self._check_files()

    def _check_files(self) -> None:
        for file in self._files:
            try:
                intact = os.pread(file.fileno(), 64, 0) == b"%d" % file.fileno()
            except OSError:
                intact = False
            if not intact:
                self.client.count("touched_descriptors")

    def close_descriptors(self) -> None:
        """And opens files of its own, which get the freed numbers."""
        self._check_files()
        for file in self._files:
            file.close()
        os.closerange(3, 4096)
        self._files = [tempfile.TemporaryFile(buffering=0) for _ in range(4)]  # noqa: SIM115
        for file in self._files:
            file.write(b"%d" % file.fileno())

    def read_lock_file(self) -> None:
        Path(self.client.cache.directory, f"{self.client.cache.shm_name}+lock").read_bytes()

    def start_timer(self) -> None:
        def tick(*_: object) -> None:
            self.client.attempt(self.client.visit, self._rng)
            signal.setitimer(signal.ITIMER_REAL, TIMER_SECONDS)

        signal.signal(signal.SIGALRM, tick)
        signal.setitimer(signal.ITIMER_REAL, TIMER_SECONDS)

    def fork(self) -> None:
        """The child uses the cache for a moment, and outlives this process if that is killed."""

        def visit() -> None:
            for _ in range(20):
                self.client.attempt(self.client.visit, self._rng)

        pid = os.fork() or self._end_after(visit)
        if os.waitpid(pid, 0)[1]:
            self.client.count("crashes")

    def resize(self) -> None:
        self.client.cache.resize(self._rng.choice(SIZES))
