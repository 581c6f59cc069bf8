"""The thread behind `sweep_interval`. Each handle has one; a word in the region takes turns."""

import contextlib
import logging
import threading
import time
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING

from shmcache import _forks
from shmcache.errors import CacheNotFound
from shmcache.layout import BOARD_LAST_SWEEP_MS

if TYPE_CHECKING:
    from shmcache.cache import Cache

_running: "weakref.WeakSet[Sweeper]" = weakref.WeakSet()


class _Stopped(Exception):
    pass


class Sweeper:
    """`attach` opens a handle for one sweep: it cannot create the cache or keep it mapped."""

    def __init__(self, attach: "Callable[[], Cache]", interval: float) -> None:
        self._attach = attach
        self._interval = interval
        self.start()
        _running.add(self)

    def start(self) -> None:
        self._stop = stop = threading.Event()
        self._thread = threading.Thread(
            target=self._run, args=(stop,), name="shmcache-sweeper", daemon=True
        )
        self._thread.start()

    def ask_to_stop(self) -> None:
        _running.discard(self)
        self._stop.set()

    def stop(self) -> None:
        self.ask_to_stop()
        if self._thread is not threading.current_thread():
            self._thread.join()

    def _run(self, stop: threading.Event) -> None:
        def check(done: int, total: int) -> None:
            if stop.is_set():
                raise _Stopped

        pause = self._interval
        # Under gevent the old greenlet lives on in a forked child.
        while not stop.wait(min(pause, threading.TIMEOUT_MAX)) and stop is self._stop:
            pause = self._interval
            try:
                with contextlib.suppress(CacheNotFound, _Stopped), self._attach() as cache:
                    last_ms, now_ms = cache._board(BOARD_LAST_SWEEP_MS), time.time_ns() // 10**6
                    since = (now_ms - last_ms) / 1000
                    if 0 <= since < self._interval:
                        pause -= since
                    elif cache._board_swap(BOARD_LAST_SWEEP_MS, last_ms, now_ms):
                        cache.purge_expired(progress=check)
            except Exception:
                logging.getLogger("shmcache").warning("a sweep failed", exc_info=True)


@_forks.in_child
def _restart() -> None:
    for sweeper in list(_running):
        sweeper.start()
