"""The reading half of a TieredCache: local copies, when they may be served, and filling them."""

import contextlib
import math
import time
import weakref
from collections.abc import Iterable, Iterator
from itertools import islice
from time import monotonic
from typing import Any, Self, TypeVar

import mmh3
import redis

from shmcache._options import Seconds, to_seconds
from shmcache._process import forks
from shmcache._raw import RawCache
from shmcache._types import Key
from shmcache.cache import Cache
from shmcache.errors import CacheClosed, CacheFull, EntryTooLarge, LockTimeout
from shmcache.integrations.redis._client import Server
from shmcache.integrations.redis._heartbeat import Heartbeat
from shmcache.integrations.redis._listener import Listener
from shmcache.integrations.redis._wire import Names, decode, from_redis
from shmcache.layout import BOARD_LISTENERS

K = TypeVar("K", bound=Key)
T = TypeVar("T")
# A value, and its deadline in Unix milliseconds.
Found = tuple[Any, int | None]

UNREACHABLE = (redis.ConnectionError, redis.TimeoutError)
_MISSING: Any = object()
_BATCH = 500
_STALENESS_RANGE = (0.05, 300.0)
_FIRST_BEAT_WAIT = 0.5


class NearCache:
    def __init__(
        self,
        cache: Cache,
        redis_client: redis.Redis,
        prefix: str | bytes = "shmcache:",
        *,
        max_staleness: Seconds = 1.0,
        serve_stale: bool = False,
    ) -> None:
        """Local copies are at most `max_staleness` behind Redis.

        With `serve_stale` they are served at any age while Redis cannot be reached.
        """
        if not isinstance(cache, Cache):
            raise TypeError(f"cache must be a shmcache.Cache, not {type(cache).__name__}")
        if not isinstance(prefix, str | bytes):
            raise TypeError(f"prefix must be str or bytes, not {type(prefix).__name__}")
        if not prefix:
            raise ValueError('prefix must not be empty, or clear() would empty Redis; try "myapp:"')
        staleness = to_seconds("max_staleness", max_staleness)
        if not _STALENESS_RANGE[0] <= staleness <= _STALENESS_RANGE[1]:
            raise ValueError(f"max_staleness must be from 0.05 to 300 seconds, not {staleness:g}")
        self._cache, self._serve_stale, self._closed = cache, serve_stale, False
        self._raw = RawCache(cache)
        self._server = Server(redis_client)
        raw_prefix = prefix.encode() if isinstance(prefix, str) else prefix
        digest = mmh3.hash128(self._server.address.encode() + raw_prefix)
        self._names = Names(raw_prefix, f"redis:{digest % (1 << 48):012x}:")
        self._heartbeat = Heartbeat(mmh3.hash128(f"{digest} {staleness}"), staleness)
        # The heartbeat as last seen: its word's index and value, and when it stops being fresh.
        self._seen = (BOARD_LISTENERS, 0, -math.inf)
        self._unreachable_until = -math.inf
        self._heartbeat.find(self._raw)
        try:
            self._server.check(raw_prefix)
            reachable = True
        except redis.AuthenticationError:
            raise
        except UNREACHABLE:  # An app may start before its Redis does.
            reachable = False
        self._listener = Listener(self._raw.reopener(), self._server, self._names, self._heartbeat)
        weakref.finalize(self, self._listener.ask_to_stop)
        until = monotonic() + _FIRST_BEAT_WAIT
        while reachable and not self._is_fresh() and monotonic() < until:
            time.sleep(0.002)

    @property
    def cache(self) -> Cache:
        """The local cache."""
        return self._cache

    @property
    def listening(self) -> bool:
        """Whether this host's heartbeat is fresh, so that local copies are in use."""
        return self._is_fresh()

    def get(self, key: Key, default: Any = None) -> Any:
        """Return the value, or `default`. A local hit sends nothing."""
        index, word, fresh_until = self._seen
        if type(key) is str and self._raw.board(index) == word and monotonic() < fresh_until:
            value = self._cache.get(self._names.text_namespace + key, _MISSING)
            if value is not _MISSING:
                return value
            found = self._fetch([self._names.remote(key)], fill=True)[0]
        else:
            found = self._read(key, True)
        return default if found is None else found[0]

    def get_many(self, keys: Iterable[K]) -> dict[K, Any]:
        """Return a dict of the keys that were found, asking Redis for the misses in batches."""
        if isinstance(keys, str | bytes):
            raise TypeError(f"get_many() takes a collection of keys, not one {type(keys).__name__}")
        values = {}
        for batch in batches(keys):
            for key, found in zip(batch, self._read_many(batch, True), strict=True):
                if found:
                    values[key] = found[0]
        return values

    def __contains__(self, key: Key) -> bool:
        remote = self._names.remote(key)
        fresh = self._is_fresh()
        present = self._local_key(remote) in self._cache
        if present and fresh:
            return True
        try:
            return bool(self._client().exists(remote))
        except UNREACHABLE:
            if present and self._serve_stale:
                return True
            raise

    def close(self) -> None:
        """Stop listening and disconnect. The cache and the client that were passed stay open."""
        self._closed = True
        self._seen = (BOARD_LISTENERS, 0, -math.inf)
        forks.notice()
        self._listener.stop()
        self._server.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._cache.name!r} prefix={self._names.prefix!r}>"

    def _client(self) -> Any:
        if self._closed:
            raise CacheClosed("this TieredCache is closed; make another")
        if refusal := self._listener.refusal:
            raise type(refusal)(*refusal.args)
        return self._server.client

    def _local_key(self, remote: bytes) -> str:
        local = self._names.local(remote)
        assert local
        return local

    def _is_fresh(self) -> bool:
        """Ask before reading a copy: one read earlier may have been dropped since."""
        if self._closed:
            return False
        index, word = self._heartbeat.find(self._raw)
        now = monotonic()
        seconds = self._heartbeat.seconds_fresh(word)
        self._seen = (index, word, now + seconds if seconds > 0 else -math.inf)
        return seconds > 0

    def _read(self, key: Key, count: bool) -> Found | None:
        return self._read_many([key], count)[0]

    def _read_many(self, keys: list[Any], count: bool) -> list[Found | None]:
        remotes = [self._names.remote(key) for key in keys]
        fresh = self._is_fresh()
        given_up = not self._closed and monotonic() < self._unreachable_until
        found = [self._copy(remote, count) if fresh or given_up else None for remote in remotes]
        missing = [index for index, each in enumerate(found) if each is None]
        if not missing:
            return found
        try:
            fetched = self._fetch([remotes[index] for index in missing], fill=fresh)
        except UNREACHABLE:
            if not self._serve_stale:
                raise
            # Spares the next reads a timeout each.
            self._unreachable_until = monotonic() + self._heartbeat.max_staleness
            fetched = [self._copy(remotes[index], count) for index in missing]
            if None in fetched:
                raise
        for index, each in zip(missing, fetched, strict=True):
            found[index] = each
        return found

    def _copy(self, remote: bytes, count: bool) -> Found | None:
        found = self._raw.read(self._local_key(remote), count)
        return found and (found[0], found[2])

    def _fetch(self, remotes: list[bytes], *, fill: bool) -> list[Found | None]:
        cache, pipeline = self._raw, self._client().pipeline()
        # Taken before asking, so that an invalidation which overtakes the reply wins.
        tokens = [cache.token(self._local_key(remote)) for remote in remotes]
        asked_ms = time.time_ns() // 10**6
        for remote in remotes:
            pipeline.get(remote).pttl(remote)
        replies = pipeline.execute()
        self._unreachable_until = -math.inf
        found: list[Found | None] = []
        for remote, token, stored, ttl_ms in zip(
            remotes, tokens, replies[::2], replies[1::2], strict=True
        ):
            if stored is None:
                found.append(None)
                continue
            encoding, data = from_redis(stored)
            deadline_ms = asked_ms + ttl_ms if ttl_ms >= 0 else None
            found.append((decode(cache, remote, encoding, data), deadline_ms))
            if fill:
                with contextlib.suppress(EntryTooLarge, CacheFull, LockTimeout):
                    cache.write_raw(self._local_key(remote), encoding, data, 0, deadline_ms, token)
        return found


def batches(items: Iterable[T]) -> Iterator[list[T]]:
    iterator = iter(items)
    while batch := list(islice(iterator, _BATCH)):
        yield batch
