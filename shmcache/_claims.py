"""Exclusive claims on bytes of a lock file, among processes and among this process's threads.

The kernel ends a claim when its process dies, and a forked child inherits none.
"""

import threading
import time
from collections.abc import Iterator
from typing import Self

from shmcache import _forks
from shmcache._native import LockFile
from shmcache.errors import LockTimeout


class _Token:
    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.leaving = False


# To the kernel a process never conflicts with itself. Maps an inode and a byte to a claim's token.
_held: dict[tuple[int, int], _Token] = {}
_forks.in_child(_held.clear)


class Claim:
    def __init__(self, lock_file: LockFile, byte: int) -> None:
        self._token = _Token()
        self._place = (lock_file.inode(), byte)
        self.lock_file = lock_file

    def take(self) -> bool:
        """Try once, without waiting."""
        taken = self._token.leaving = False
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
            self._token.leaving = True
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


class ReentrantClaim(Claim):
    """Lets in a signal handler or finalizer that interrupts its own thread's claim.

    That claim may be at any line of `take` or `release`, and cannot go on until this one ends.
    """

    _outer: _Token | None = None

    def take(self) -> bool:
        outer = _held.get(self._place)
        if outer and outer is not self._token and outer.thread == self._token.thread:
            self._outer = outer
            return self.lock_file.lock(self._place[1])
        return super().take()

    def release(self) -> None:
        outer, self._outer = self._outer, None
        # Unless it is leaving, the outer claim has its own unlock still to come.
        if outer and outer.leaving and _held.get(self._place) is outer:
            self.lock_file.unlock(self._place[1])
        super().release()


def pauses() -> Iterator[float]:
    """Seconds to sleep between tries."""
    pause = 0.0005
    while True:
        yield pause
        pause = min(pause * 1.5, 0.01)
