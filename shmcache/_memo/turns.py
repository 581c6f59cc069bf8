"""One caller's turn to load a key: when it may start, and what it must finish or undo."""

import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self

from shmcache._memo.store import Store
from shmcache._process import forks
from shmcache._process.clocks import monotonic
from shmcache._process.waits import pauses
from shmcache._types import Key

_waiters: set["Turn"] = set()
forks.in_child(_waiters.clear)


class Turn:
    """Leaving the `with` block ends it. `loop` is the event loop of a caller that can await."""

    def __init__(self, store: Store[Any], key: Key, loop: object = None) -> None:
        self._store, self._key, self._loop = store, key, loop
        self._lease = store.lease(key, 0)
        self._started: object = None
        self._tickets: list[Any] = []  # The one from `begin`, until some thread takes it.
        self._over = False
        # Whether a loader of this very key is the caller. Its result is the one to store.
        self._nested = False

    def take(self) -> bool:
        """Try once for the lease."""
        return self._lease.take(self._loop)

    def waits(self, max_wait: float) -> Iterator[float]:
        """Yield seconds to sleep, until it is time to load."""
        if self.take():
            return
        first = self._lease
        self._nested = first.is_nested()
        if self._nested:
            return
        # The later in a crowd, the less often it looks, or polling would swamp the process.
        slowness = min(1 + len(_waiters) // 16, 10)
        _waiters.add(self)
        rank, deadline = 0, monotonic() + max_wait
        for pause in pauses():
            if first.is_futile():
                break
            yield pause * slowness
            if self.take():
                break
            if monotonic() >= deadline:
                # The holder is stopped, stuck or waiting for us. One waiter goes ahead, not all.
                rank, deadline = rank + 1, monotonic() + max_wait
                self._lease = self._store.lease(self._key, rank)
                if self.take():
                    break
        _waiters.discard(self)

    def hand_over(self) -> None:
        """Another thread will run the loader."""
        self._lease.thread = 0

    def start_loading(self) -> None:
        self._started = self._lease.start()

    def begin(self) -> None:
        self._tickets.append(self._store.begin(self._key))
        if self._over:  # The task that left this call to a thread was cancelled.
            self.abandon()

    def finish(self, value: Any, ttl: float | None) -> Exception | None:
        """As `Store.finish`."""
        if self._nested or not (tickets := self._take_ticket()):
            self.abandon()
            return None
        refusal = self._store.finish(self._key, value, ttl, *tickets)
        self._lease.note_room(refusal is None)
        return refusal

    def abandon(self) -> None:
        for ticket in self._take_ticket():
            with suppress(*self._store.outages):
                self._store.abandon(self._key, ticket)

    def _take_ticket(self) -> list[Any]:
        try:
            return [self._tickets.pop()]
        except IndexError:
            return []

    def end(self, failed: bool = False) -> None:
        _waiters.discard(self)
        started, self._started = self._started, None
        self._lease.end(started, failed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *details: object) -> None:
        self._over = True
        try:
            if self._tickets and self._loop and self._store.blocks:
                # A cancelled task cannot await this, and must not block its loop.
                with suppress(RuntimeError):
                    threading.Thread(target=self.abandon, daemon=True).start()
            else:
                self.abandon()
        finally:
            self.end(failed=error_type is not None)
