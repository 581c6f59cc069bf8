"""Named locks. Each is a claim on a byte of the cache's lock file, so none lives in the region."""

import math
import os
import threading
import time
from collections.abc import Generator
from contextlib import closing
from typing import Any, Self

import mmh3

from shmcache._native import Claim
from shmcache._process.waits import LONGEST_PAUSE, asleep, pauses
from shmcache._raw import RawCache
from shmcache.layout import LOCK_BYTES

# Waiters poll, so a holder that locks again at once would always beat them. One that has waited
# this long claims the lock's second byte, which asks newcomers to sit out one round of polls.
_STARVING_SECONDS = 0.05

# Keeps a hold alive when its program drops the lock and the cache.
_held: "dict[Lock, Claim]" = {}


def patience(blocking: bool, timeout: float) -> float:
    """The seconds that `acquire` may wait. The running Python's own lock judges the arguments."""
    threading.Lock().acquire(blocking, timeout)
    if not blocking:
        return 0.0
    return math.inf if float(timeout) < 0 else float(timeout)


class Lock:
    """What `Cache.lock` returns: a `threading.Lock` for every process that uses the cache."""

    def __init__(self, cache: RawCache, name: str | bytes | int) -> None:
        self._cache, self._name = cache, name
        self._byte = LOCK_BYTES + 2 * (mmh3.hash128(_name_bytes(name)) % (1 << 59))
        self._pid = os.getpid()  # Of the last process to acquire it.

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        """Return whether the lock was taken within `timeout` seconds. -1 waits for ever."""
        with closing(self._waits(patience(blocking, timeout))) as waits:
            for pause in waits:
                if not pause:
                    return False
                time.sleep(pause)
        return True

    def release(self) -> None:
        """End the hold that was taken through this object, by any of this process's threads."""
        claim = _held.pop(self, None)
        if claim is None or self._pid != os.getpid():
            raise RuntimeError(
                f"release of lock {self._name!r}, which this process does not hold through this "
                "object; release the object that was acquired"
            )
        claim.release()

    def locked(self) -> bool:
        """Return whether anyone holds it, in any process."""
        return self._cache.claim(self._byte, brief=False).is_taken()

    def _waits(self, seconds: float) -> Generator[float, None, None]:
        """Yield seconds to sleep until the lock is taken, or 0 once `seconds` are up."""
        start = time.monotonic()
        with self._cache.claim(self._byte + 1, brief=False) as plea:
            if seconds and plea.is_taken():
                yield min(1.5 * LONGEST_PAUSE, seconds)
            for pause in pauses():
                if self._take():
                    return
                waited = time.monotonic() - start
                if waited >= _STARVING_SECONDS:
                    plea.take()
                yield max(min(pause, seconds - waited), 0)

    def _take(self) -> bool:
        # A new claim for each try: the threads that share this object must exclude each other, and
        # the name may have come to lead to another cache.
        claim = self._cache.claim(self._byte, brief=False)
        if not claim.take():
            return False
        self._pid = os.getpid()
        _held[self] = claim
        return True

    def __enter__(self) -> Self:
        self.acquire()
        return self

    def __exit__(self, *exception: object) -> None:
        # A child that was forked inside the block leaves it too, holding nothing.
        if self._pid == os.getpid():
            self.release()

    async def __aenter__(self) -> Self:
        with closing(self._waits(math.inf)) as waits:
            for pause in waits:
                await asleep(pause)
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.__exit__()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._cache.handle, self._name)

    def __repr__(self) -> str:
        return f"<Lock {self._name!r} of cache {self._cache.handle.name!r}>"


def _unpickled(handle: Any, name: str | bytes | int) -> Lock:
    return Lock(RawCache(handle), name)


def _name_bytes(name: object) -> bytes:
    if isinstance(name, str):
        return b"s" + name.encode("utf-8", "surrogatepass")
    if isinstance(name, bytes):
        return b"b" + name
    if isinstance(name, int):
        return b"i%d" % name
    raise TypeError(f"a lock's name must be str, bytes or int, not {type(name).__name__}")
