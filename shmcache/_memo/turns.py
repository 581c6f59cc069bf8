"""One caller's turn to load a key: when it may start, and when waiting would be in vain."""

import threading
import time
from collections.abc import Hashable, Iterator
from contextlib import suppress
from contextvars import ContextVar, Token
from typing import Any, Self

from shmcache._memo.store import Store
from shmcache._native import stored_key
from shmcache._process import forks
from shmcache._process.waits import pauses
from shmcache._types import Key

_MAX_UNSTORABLE = 1024

# The turns whose loaders led to the running code. Tasks and forked children inherit them.
_enclosing: ContextVar[tuple["Turn", ...]] = ContextVar("shmcache_turns", default=())
_holders: dict[Hashable, "Turn"] = {}
_waiters: set["Turn"] = set()
# The keys whose last result found no room. Nobody gains by waiting for the next one.
_unstorable: set[Hashable] = set()
forks.in_child(_holders.clear)
forks.in_child(_waiters.clear)


class Turn:
    """Leaving the `with` block ends it. `loop` is the event loop of a caller that can await."""

    def __init__(self, store: Store[Any], key: Key, loop: object = None) -> None:
        self._store, self._key, self._loop = store, key, loop
        self._place = store.scope(), stored_key(key)
        self._lease = store.lease(key, 0)
        self._thread = threading.get_ident()
        self._entered: Token[tuple[Turn, ...]] | None = None
        # Whether a loader of this very key is the caller. Its result is the one to store.
        self.nested = False
        self._tickets: list[Any] = []  # The one from `begin`, until someone takes it.
        self._over = False

    def take(self) -> bool:
        """Try once for the lease."""
        if not self._lease.take():
            return False
        _holders[self._place] = self
        return True

    def waits(self, max_wait: float) -> Iterator[float]:
        """Yield seconds to sleep, until it is time to load."""
        if self.take():
            return
        self.nested = any(turn._place == self._place and turn._entered for turn in _enclosing.get())
        if self.nested:
            return
        # The later in a crowd, the less often it looks, or polling would swamp the process.
        slowness = min(1 + len(_waiters) // 16, 10)
        _waiters.add(self)
        rank, deadline = 0, time.monotonic() + max_wait
        for pause in pauses():
            if self._place in _unstorable or self._blocks_the_holder():
                break
            yield pause * slowness
            if self.take():
                break
            if time.monotonic() >= deadline:
                # The holder is stopped, stuck or waiting for us. One waiter goes ahead, not all.
                rank, deadline = rank + 1, time.monotonic() + max_wait
                self._lease = self._store.lease(self._key, rank)
                if self.take():
                    break
        _waiters.discard(self)

    def _blocks_the_holder(self) -> bool:
        holder = _holders.get(self._place)
        if holder is None or holder._thread != self._thread:
            return False
        return self._loop is None or holder._loop is not self._loop

    def hand_over(self) -> None:
        """Another thread will run the loader."""
        self._thread = 0

    def begin(self) -> None:
        self._tickets.append(self._store.begin(self._key))
        if self._over:  # The task that left this call to a thread was cancelled.
            self.abandon()

    def finish(self, value: Any, ttl: float | None) -> None:
        if self.nested or not (tickets := self._take_ticket()):
            self.abandon()
        else:
            self._note_room(not self._store.finish(self._key, value, ttl, *tickets))

    def abandon(self) -> None:
        for ticket in self._take_ticket():
            with suppress(*self._store.outages):
                self._store.abandon(self._key, ticket)

    def _take_ticket(self) -> list[Any]:
        try:
            return [self._tickets.pop()]
        except IndexError:
            return []

    def _note_room(self, had_room: bool) -> None:
        if had_room:
            _unstorable.discard(self._place)
            return
        if len(_unstorable) >= _MAX_UNSTORABLE:
            _unstorable.clear()
        _unstorable.add(self._place)

    def end(self) -> None:
        _waiters.discard(self)
        if _holders.get(self._place) is self:
            _holders.pop(self._place, None)
        self._lease.release()

    def start_loading(self) -> None:
        self._entered = _enclosing.set((*_enclosing.get(), self))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._over = True
        entered, self._entered = self._entered, None
        try:
            if self._tickets and self._loop and self._store.blocks:
                # A cancelled task cannot await this, and must not block its loop.
                with suppress(RuntimeError):
                    threading.Thread(target=self.abandon, daemon=True).start()
            else:
                self.abandon()
        finally:
            self.end()
        if entered:
            # The collector closes an abandoned coroutine in some other context.
            with suppress(ValueError):
                _enclosing.reset(entered)
