"""Reading through to a loader: one caller loads, the rest wait, and stale values are refreshed.

native/memo/load.c does the same for a hit and for a miss that no one else is loading.
"""

import contextvars
import inspect
import logging
import math
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

from shmcache._memo.event_loops import EventLoop, running_loop
from shmcache._memo.store import Found, Store
from shmcache._memo.turns import Turn
from shmcache._options import Seconds
from shmcache._process import forks
from shmcache._process.clocks import now_ms
from shmcache._process.waits import asleep
from shmcache._types import TTL, Key
from shmcache.errors import CacheFull, EntryTooLarge

K = TypeVar("K", bound=Key)
T = TypeVar("T")

MISSING: Any = object()
MAX_WAIT = 30.0
MAX_REFRESH_THREADS = 32
_MAX_WARNINGS = 1024
_NOT_STORED = "was not stored, so every call computes it again"

_warned: set[tuple[str, str]] = set()
_refreshing_in_threads: set[Turn] = set()
forks.in_child(_refreshing_in_threads.clear)


class Loads(Generic[K]):
    """A store, with checked options for loading into it."""

    __slots__ = ("_max_wait", "stale_ms", "store", "ttl_ms")

    def __init__(
        self,
        store: Store[K],
        ttl: TTL = ...,
        stale_ttl: Seconds | None = None,
        max_wait: Seconds | None = MAX_WAIT,
    ) -> None:
        self.store = store
        ttl_ms = store.ttl_ms(ttl)
        self.stale_ms = self._milliseconds("stale_ttl", stale_ttl, "to serve no stale values")
        if self.stale_ms and not ttl_ms:
            raise ValueError("stale_ttl needs a ttl: a value that never expires is never stale")
        self.ttl_ms = ttl_ms + self.stale_ms  # 0 is for ever.
        wait_ms = self._milliseconds("max_wait", max_wait, "to wait without limit")
        self._max_wait = wait_ms / 1000 or math.inf

    def _milliseconds(self, option: str, value: Seconds | None, none_means: str) -> int:
        try:
            return self.store.ttl_ms(value)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"{option} must be seconds or a timedelta, above zero and at most 1,000 years, "
                f"not {value!r}; use None {none_means}"
            ) from None

    def get(self, key: K, loader: Callable[[], T]) -> T:
        _check_loader(loader)
        found = self.find(key)
        if found is None:
            return self.load(key, loader)
        if self._is_stale(found[1]):
            self.refresh(key, loader)
        value: T = found[0]
        return value

    async def aget(self, key: K, loader: Callable[[], Awaitable[T]]) -> T:
        _check_loader(loader)
        found = self.find_nearby(key) if self.store.blocks else None
        return await self.aserve(key, loader, found or await self.afind(key))

    async def aserve(self, key: K, loader: Callable[[], Awaitable[T]], found: Found | None) -> T:
        if found is None:
            return await self.aload(key, loader)
        if self._is_stale(found[1]):
            self.arefresh(key, loader)
        value: T = found[0]
        return value

    def find(self, key: K, count: bool = True) -> Found | None:
        """A value that cannot be decoded is as good as absent."""
        try:
            if self.stale_ms or not count:
                return self.store.read(key, count)
            value = self.store.get(key, MISSING)
            return None if value is MISSING else (value, None)
        except Exception as error:
            self._excuse_read(error)
            return None

    def find_nearby(self, key: K) -> Found | None:
        try:
            return self.store.read_nearby(key)
        except Exception as error:
            self._excuse_read(error)
            return None

    async def afind(self, key: K) -> Found | None:
        found: Found | None = (
            await running_loop().in_thread(self.find, key) if self.store.blocks else self.find(key)
        )
        return found

    def _excuse_read(self, error: Exception) -> None:
        if isinstance(error, (TimeoutError, MemoryError, RecursionError, *self.store.outages)):
            raise error

    def load(self, key: K, loader: Callable[[], T]) -> T:
        """What follows a miss, which the caller has counted."""
        with Turn(self.store, key) as turn:
            for pause in turn.waits(self._max_wait):
                time.sleep(pause)
                if found := self.find(key, False):
                    value: T = found[0]
                    return value
            return self._run(key, turn, loader)

    async def aload(self, key: K, loader: Callable[[], Awaitable[T]]) -> T:
        loop = running_loop()
        with Turn(self.store, key, loop.identity) as turn:
            for pause in turn.waits(self._max_wait):
                await asleep(pause)
                if found := await self._off(loop, self.find, key, False):
                    value: T = found[0]
                    return value
            return await self._arun(key, turn, loader, loop)

    def _run(self, key: K, turn: Turn, loader: Callable[[], T]) -> T:
        turn.start_loading()
        found = self._begin(key, turn)
        value: T = found[0] if found else not_a_coroutine(loader())
        if not found:
            self._finish(key, turn, value)
        return value

    async def _arun(
        self, key: K, turn: Turn, loader: Callable[[], Awaitable[T]], loop: EventLoop
    ) -> T:
        turn.start_loading()
        try:
            found = await self._off(loop, self._begin, key, turn)
            value: T = found[0] if found else not_a_coroutine(await _awaitable(loader()))
        except Exception:
            await self._off(loop, turn.abandon)
            raise
        if found:
            await self._off(loop, turn.abandon)
        else:
            await self._off(loop, self._finish, key, turn, value)
        return value

    async def _off(self, loop: EventLoop, call: Callable[..., Any], *args: Any) -> Any:
        """Keeps a call that may wait for the network off the event loop."""
        return await loop.in_thread(call, *args) if self.store.blocks else call(*args)

    def _begin(self, key: K, turn: Turn) -> Found | None:
        """The fresh value, if the last holder of the lease has stored one."""
        # In this order, any write is either found here or noticed by `finish`.
        turn.begin()
        try:
            found = self.store.read(key, False)
        except Exception as error:
            self._excuse_read(error)
            _warn_once(key, "is computed again, since the stored one cannot be decoded", error)
            return None
        return None if found and self._is_stale(found[1]) else found

    def _finish(self, key: K, turn: Turn, value: object) -> None:
        if refusal := turn.finish(value, self.ttl_ms / 1000 or None):
            _warn_once(key, _NOT_STORED, refusal)

    def _is_stale(self, deadline_ms: int | None) -> bool:
        if deadline_ms is None or not self.stale_ms:
            return False
        return now_ms() >= deadline_ms - self.stale_ms

    def refresh(self, key: K, loader: Callable[[], object]) -> None:
        def refresh() -> None:
            try:
                with turn:
                    self._run(key, turn, loader)
            except Exception:
                _log_failed_refresh(key)
            finally:
                _refreshing_in_threads.discard(turn)

        if len(_refreshing_in_threads) >= MAX_REFRESH_THREADS:
            return
        turn = Turn(self.store, key)
        try:
            if turn.take():
                turn.hand_over()
                _refreshing_in_threads.add(turn)
                run = contextvars.copy_context().run
                threading.Thread(None, run, "shmcache-refresh", (refresh,), daemon=True).start()
        except BaseException as error:
            _refreshing_in_threads.discard(turn)
            turn.end()
            if not isinstance(error, RuntimeError):  # Out of threads, or shutting down.
                raise
            _log_failed_refresh(key)

    def arefresh(self, key: K, loader: Callable[[], Awaitable[object]]) -> None:
        async def refresh() -> None:
            try:
                with turn:
                    await self._arun(key, turn, loader, loop)
            except Exception:
                _log_failed_refresh(key)

        loop = running_loop()
        turn = Turn(self.store, key, loop.identity)
        try:
            if turn.take():
                loop.spawn(refresh, turn.end)
        except BaseException:
            turn.end()
            raise


def excuse_refusal(key: Key, error: BaseException) -> bool:
    """For load.c, which could not store a result: whether that was only for want of room."""
    if had_no_room := isinstance(error, EntryTooLarge | CacheFull):
        _warn_once(key, _NOT_STORED, error)
    return had_no_room


def _warn_once(key: Key, what: str, error: BaseException) -> None:
    """Once for each memoized function, and for each other key."""
    is_memoized = isinstance(key, str) and key.startswith("memo:")
    subject = f"{str(key)[5:].partition('(')[0]}()" if is_memoized else f"key {key!r:.200}"
    if (subject, what) not in _warned and len(_warned) < _MAX_WARNINGS:
        _warned.add((subject, what))
        cause = f"{type(error).__name__}: {error}"
        logging.getLogger("shmcache").warning("the result for %s %s. %s", subject, what, cause)


def _check_loader(loader: object) -> None:
    if not callable(loader):
        raise TypeError(
            f"loader must be a function of no arguments, not {type(loader).__name__}; "
            "pass `lambda: fetch(...)` rather than `fetch(...)`"
        )


def not_a_coroutine(value: T) -> T:
    if inspect.iscoroutine(value):
        value.close()
        raise TypeError(
            "the loader returned a coroutine; use aget_or_load, or memoize an `async def` "
            "that awaits it"
        )
    return value


def _awaitable(result: Awaitable[T]) -> Awaitable[T]:
    if inspect.isawaitable(result):
        return result
    raise TypeError(
        f"the loader returned {type(result).__name__}, which cannot be awaited; for a blocking "
        "function, pass `lambda: asyncio.to_thread(function)`"
    )


def _log_failed_refresh(key: Key) -> None:
    logging.getLogger("shmcache").exception("could not refresh %r in the background", key)
