"""The thread that applies Redis's invalidations. Every process has one; one of them listens."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable
from typing import Any

import redis

from shmcache._process.background import Background
from shmcache._raw import RawCache
from shmcache.errors import CacheNotFound
from shmcache.integrations.redis._client import Server, Unsupported, subscribe
from shmcache.integrations.redis._heartbeat import Heartbeat
from shmcache.integrations.redis._wire import Names

_BEATS_PER_STALENESS = 4
_MAX_INTERVAL = 0.25
# How soon a listener notices `close`.
_POLL = 0.05
_KEYS_PER_CLAIM = 1000

_logger = logging.getLogger("shmcache")


class _Deposed(Exception):
    """Another process has the job now, or this one is closing."""


class Listener(Background):
    """`attach` opens a handle that cannot create the cache."""

    def __init__(
        self, attach: Callable[[], RawCache], server: Server, names: Names, heartbeat: Heartbeat
    ) -> None:
        self._attach, self._server, self._names, self._heartbeat = attach, server, names, heartbeat
        self._interval = min(heartbeat.max_staleness / _BEATS_PER_STALENESS, _MAX_INTERVAL)
        self._connection: Any = None
        self._last_failure = ""
        self.refusal: Unsupported | None = None
        super().__init__("shmcache-listener")

    def restart_in_child(self) -> None:
        # In a child, redis-py closes its copy of the socket and leaves the parent's link up.
        if self._connection is not None:
            self._connection.disconnect()
        super().restart_in_child()

    def _run(self, stop: threading.Event) -> None:
        cache = None
        while stop is self._stop and not stop.is_set():
            try:
                with contextlib.suppress(_Deposed, CacheNotFound):
                    cache = cache or self._attach()
                    index, word = self._heartbeat.find(cache)
                    if self._heartbeat.is_vacant(word):
                        self._serve(_Term(cache, self._heartbeat, index, word, self, stop))
            except Exception as error:
                self._report(error)
            stop.wait(self._interval)

    def _serve(self, term: "_Term") -> None:
        """Keeps the job while Redis is down, so that only one process of the host retries."""
        term.claim()
        try:
            while True:
                self._connection = connection = self._server.new_connection()
                try:
                    subscribe(connection, self._names.prefix)
                    self.refusal = None
                    self._listen(connection, term)
                except (redis.RedisError, OSError, Unsupported) as error:
                    term.claim()
                    self.refusal = error if isinstance(error, Unsupported) else None
                    self._report(error)
                finally:
                    connection.disconnect()
                term.stop.wait(self._interval)
                term.claim()
        finally:
            term.resign()

    def _listen(self, connection: Any, term: "_Term") -> None:
        # Tracking is on, so this drops all that could have changed unseen.
        self._drop_all(term)
        patience = max(self._heartbeat.max_staleness, 1.0)
        while True:
            asked_at, started = time.time(), time.monotonic()
            connection.send_command("PING")
            # Redis answers in order: the pong follows the invalidations for all earlier writes.
            while not self._apply_next(connection, term, _POLL):
                if time.monotonic() - started > patience and not connection.can_read(0):
                    raise redis.TimeoutError(f"Redis did not answer a ping in {patience:g} s")
            term.beat(asked_at)
            self._last_failure = ""
            while (left := started + self._interval - time.monotonic()) > 0:
                self._apply_next(connection, term, min(left, _POLL))

    def _apply_next(self, connection: Any, term: "_Term", timeout: float) -> bool:
        """Handle a message if one comes in time. Return whether it was a pong."""
        ready = connection.can_read(timeout)
        term.check()
        if not ready:
            return False
        message = connection.read_response()
        if message[0] != b"message":
            return bool(message[0] == b"pong")
        if not isinstance(message[2], list):  # FLUSHALL or FLUSHDB.
            self._drop_all(term)
            return False
        for remote in message[2]:
            if local := self._names.local(remote):
                term.cache.handle.delete(local)
        return False

    def _drop_all(self, term: "_Term") -> None:
        term.claim()
        term.cache.spoil_tokens()
        for count, key in enumerate(term.cache.scan(), 1):
            if isinstance(key, str) and key.startswith(self._names.namespace):
                term.cache.handle.delete(key)
            if not count % _KEYS_PER_CLAIM:
                term.claim()

    def _report(self, error: Exception) -> None:
        if type(error).__name__ != self._last_failure:
            self._last_failure = type(error).__name__
            _logger.warning(
                "not following Redis prefix %r, so its local copies are out of use: %s",
                self._names.prefix,
                error,
            )


class _Term:
    """One process's time as the listener. Its methods raise _Deposed once that is over."""

    def __init__(
        self,
        cache: RawCache,
        heartbeat: Heartbeat,
        index: int,
        word: int,
        listener: Listener,
        stop: threading.Event,
    ) -> None:
        self.cache, self.stop = cache, stop
        self._heartbeat, self._index, self._word, self._listener = heartbeat, index, word, listener

    def check(self) -> None:
        if self.stop.is_set() or self.stop is not self._listener._stop:
            raise _Deposed

    def claim(self) -> None:
        self.check()
        self._swap(self._heartbeat.word(time.time(), valid=False))

    def beat(self, at: float) -> None:
        self.check()
        self._swap(self._heartbeat.word(at, valid=True))

    def resign(self) -> None:
        if self.stop is self._listener._stop:
            self._swap(self._heartbeat.resigned())

    def _swap(self, word: int) -> None:
        if not self.cache.board_swap(self._index, self._word, word):
            raise _Deposed
        self._word = word
