"""Exclusive claims on bytes of a lock file, among processes and among this process's threads.

The kernel ends a claim when its process dies, and a forked child inherits none.
"""

import time
from collections.abc import Iterator
from typing import Self

from shmcache import _forks
from shmcache._native import LockFile
from shmcache.errors import LockTimeout

# To the kernel a process never conflicts with itself. Maps an inode and a byte to a claim's token.
_held: dict[tuple[int, int], object] = {}
_forks.in_child(_held.clear)


class Claim:
    def __init__(self, lock_file: LockFile, byte: int) -> None:
        self._token = object()
        self._place = (lock_file.inode(), byte)
        self.lock_file = lock_file

    def take(self) -> bool:
        """Try once, without waiting."""
        taken = False
        try:
            ours = _held.setdefault(self._place, self._token) is self._token
            taken = ours and self.lock_file.lock(self._place[1])
        finally:
            if not taken:
                self.release()
        return taken

    def wait(self, timeout: float, holder: str) -> Self:
        """Polls: a blocking lock has no timeout, and would stop gevent's other greenlets."""
        deadline = time.monotonic() + timeout
        for pause in pauses():
            if self.take():
                break
            if time.monotonic() >= deadline:
                raise LockTimeout(f"{holder}, and did not finish in {timeout:g} s; try again")
            time.sleep(pause)
        return self

    def release(self) -> None:
        if _held.get(self._place) is self._token:
            self.lock_file.unlock(self._place[1])
            del _held[self._place]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    # An exception from a signal handler can come between any two lines.
    def __del__(self) -> None:
        if _held and hasattr(self, "lock_file"):
            self.release()


def pauses() -> Iterator[float]:
    """Seconds to sleep between tries."""
    pause = 0.0005
    while True:
        yield pause
        pause = min(pause * 1.5, 0.01)
