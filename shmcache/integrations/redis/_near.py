"""The reading half of a TieredCache: local copies, when they may be served, and filling them."""

import contextlib
import math
import time
import weakref
from collections.abc import Iterable, Iterator
from typing import Any, Self, TypeVar

import mmh3
import redis

from shmcache._memo.store import Found
from shmcache._options import Seconds, to_flag, to_seconds
from shmcache._process import forks
from shmcache._process.clocks import monotonic, now_ms
from shmcache._raw import RawCache, check_prefix
from shmcache._region import isolation
from shmcache._region.heartbeat import DEFAULT_STALENESS, Heartbeat, read_note
from shmcache._types import Key
from shmcache.cache import Cache
from shmcache.codec import MissingClass
from shmcache.errors import CacheClosed, CacheFull, EntryTooLarge, LockTimeout
from shmcache.integrations.redis._client import Server, checked, subscribe
from shmcache.integrations.redis._errands import MAX_USED_KEYS
from shmcache.integrations.redis._isolation import private_prefix
from shmcache.integrations.redis._listener import Listener
from shmcache.integrations.redis._troubles import Unsupported, is_outage, says
from shmcache.integrations.redis._wire import Names, batches, decode, from_redis, starting_with
from shmcache.layout import BOARD_LISTENERS

K = TypeVar("K", bound=Key)

_MISSING: Any = object()
_STALENESS_RANGE = (0.05, 300.0)
_FIRST_BEAT_WAIT = 0.5
# What PTTL says of a key with no deadline, and of an absent one.
_NEVER, _ABSENT = -1, -2


class NearCache:
    def __init__(
        self,
        cache: Cache,
        redis_client: redis.Redis,
        prefix: str | bytes = "shmcache:",
        *,
        max_staleness: Seconds = DEFAULT_STALENESS,
        serve_stale: bool | str = False,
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
        self._cache, self._serve_stale, self._closed = (
            cache,
            to_flag("serve_stale", serve_stale),
            False,
        )
        self._raw = RawCache(cache)
        self._server = Server(redis_client)
        self._given_prefix = prefix.encode() if isinstance(prefix, str) else prefix
        self._join(staleness)
        isolation.follow(self)

    def _follow_isolation(self) -> None:
        if not self._closed:
            self._listener.stop()
            self._join(self._heartbeat.max_staleness)

    def _join(self, staleness: float) -> None:
        prefix = private_prefix(self._given_prefix, self._server, self)
        digest = mmh3.hash128(self._server.address.encode() + prefix)
        self._names = Names(prefix, f"redis:{digest % (1 << 48):012x}:")
        self._heartbeat = Heartbeat(mmh3.hash128(f"{digest} {staleness}"), staleness)
        # The heartbeat as last seen: its word's index and value, and when it stops being fresh.
        self._seen = (BOARD_LISTENERS, 0, -math.inf)
        # Looked up once, for the sake of a hit.
        self._board, self._get = self._raw.board, self._cache.get
        self._text_namespace = self._names.text_namespace
        self._start_listener()

    def _start_listener(self) -> None:
        _, word = self._heartbeat.find(self._raw)
        is_away = is_refused = False
        try:
            with self._server.connected() as connection:
                subscribe(connection, self._names.prefix)
        except Unsupported:
            # Where it has worked before, this is passing trouble, in which workers must start too.
            if not self._heartbeat.is_ours(word):
                raise
            is_refused = True
        except redis.RedisError as error:
            if isinstance(error, redis.AuthenticationError) or not is_outage(error):
                raise
            is_away = True  # An app may start before its Redis does.
        self._listener = listener = Listener(
            self._raw.reopener(),
            self._server,
            self._names,
            self._heartbeat,
            watches_for_outages=self._serve_stale,
        )
        weakref.finalize(self, listener.ask_to_stop)
        self._used = listener.touches.used
        listener.probe.failed = is_away
        until = monotonic() + (0 if is_away or is_refused else _FIRST_BEAT_WAIT)
        while not (listener.is_ready and self._is_fresh()) and monotonic() < until:
            time.sleep(0.002)

    @property
    def cache(self) -> Cache:
        """The local cache."""
        return self._cache

    @property
    def listening(self) -> bool:
        """Whether this host's heartbeat is fresh, so that local copies are in use."""
        return self._is_fresh()

    def get(self, key: Key, default: Any = None, *, copy: bool = True) -> Any:
        """Return the value, or `default`. A local hit sends nothing.

        With `copy=False` it is the object that this process last decoded from the local copy.
        """
        index, word, fresh_until = self._seen
        if self._board(index) == word and monotonic() < fresh_until:
            local = self._text_namespace + key if type(key) is str else self._names.copy(key)
            value = self._get(local, _MISSING) if copy else self._get(local, _MISSING, copy=False)
            if value is not _MISSING:
                try:  # As in `_copy`, without the cost of a call.
                    if key not in self._used and len(self._used) < MAX_USED_KEYS:
                        self._used.add(key)
                except TypeError:
                    pass
                return value
            found = self._fetch([key], fill=True, copy=copy)[0]
        else:
            found = self._read_many([key], True, copy)[0]
        return default if found is None else found[0]

    def get_many(self, keys: Iterable[K]) -> dict[K, Any]:
        """Return a dict of the keys that were found, asking Redis for the misses in batches."""
        if isinstance(keys, str | bytes):
            raise TypeError(f"get_many() takes a collection of keys, not one {type(keys).__name__}")
        values = {}
        for batch in batches(keys):
            for key, found in zip(batch, self._read_many(batch, True, as_mget=True), strict=True):
                if found:
                    values[key] = found[0]
        return values

    def __contains__(self, key: Key) -> bool:
        local = self._names.copy(key)
        usable = self._is_fresh() or self._serves_stale()
        if usable and local in self._cache:
            return True
        try:
            patient = usable or not self._serve_stale
            return bool(self._redis().read("EXISTS", self._names.behind(local), patient=patient))
        except redis.RedisError as error:
            if self._falls_back(error) and local in self._cache:
                return True
            raise

    def ttl(self, key: Key) -> float | None:
        """Return the seconds left, or None if it never expires. KeyError if absent."""
        ttl_ms: int = self._redis().read("PTTL", self._names.remote(key))
        if ttl_ms == _ABSENT:
            raise KeyError(key)
        return None if ttl_ms == _NEVER else max(ttl_ms, 1) / 1000

    def keys(self, prefix: str | bytes | None = None) -> Iterator[Key]:
        """Yield the keys in Redis lazily: once each, if they stay throughout."""
        if prefix is not None:
            check_prefix(prefix)
        start = self._names.prefix if prefix is None else self._names.remote(prefix)
        keys = map(self._names.key, _once_each(self._redis().scan(starting_with(start))))
        # Only the empty str leads to names of another type.
        return (key for key in keys if key is not None and (prefix != "" or isinstance(key, str)))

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

    def _redis(self) -> Server:
        if self._closed:
            raise CacheClosed("this TieredCache is closed; make another")
        return self._server

    def _local_key(self, remote: bytes) -> str:
        local = self._names.local(remote)
        assert local
        return local

    def _is_fresh(self) -> bool:
        """Ask before reading a copy: one read earlier may have been dropped since."""
        index, word, fresh_until = self._seen
        if monotonic() < fresh_until and self._board(index) == word:
            return True
        if self._closed:
            return False
        index, word = self._heartbeat.find(self._raw)
        now = monotonic()
        seconds = self._heartbeat.seconds_fresh(word)
        self._seen = (index, word, now + seconds if seconds > 0 else -math.inf)
        return seconds > 0

    def _serves_stale(self) -> bool:
        return self._serve_stale and not self._closed and self._listener.probe.finds_outage()

    def _falls_back(self, error: redis.RedisError) -> bool:
        """Whether a read that failed may use a copy. If so, the next ones will not wait first."""
        if self._serve_stale and is_outage(error):
            self._listener.probe.failed = True
            return True
        return False

    def _read_nearby(self, key: Key, copy: bool) -> Found | None:
        usable = self._is_fresh() or self._serves_stale()
        if usable and self._names.copy(key) in self._cache:
            return self._copy(key, True, copy)
        return None

    def _read_many(
        self, keys: list[Any], count: bool, copy: bool = True, *, as_mget: bool = False
    ) -> list[Found | None]:
        fresh = self._is_fresh()
        usable = fresh or self._serves_stale()
        found = [self._copy(key, count, copy) if usable else None for key in keys]
        missing = [index for index, each in enumerate(found) if each is None]
        if not missing:
            return found
        try:
            patient = usable or not self._serve_stale  # Or else there may be copies to turn to.
            wanted = [keys[index] for index in missing]
            fetched = self._fetch(wanted, fill=fresh, copy=copy, patient=patient, as_mget=as_mget)
        except redis.RedisError as error:
            if not self._falls_back(error) or usable:
                raise
            usable, fetched = True, [self._copy(key, count, copy) for key in keys]
            if None in fetched:
                raise
        finally:
            if count and not usable and not self._closed:
                for _ in keys:  # No copy has this key, so reading it counts a miss.
                    self._raw.read(self._names.namespace, True)
        for index, each in zip(missing, fetched, strict=True):
            found[index] = each
        return found

    def _copy(self, key: Key, count: bool, copy: bool) -> Found | None:
        found = self._raw.read(self._names.copy(key), count, copy)
        try:
            if found and count and len(self._used) < MAX_USED_KEYS:
                self._used.add(key)
        except TypeError:  # An object with `__index__` need not be hashable. It goes untouched.
            pass
        return found and (found[0], found[2])

    def _fetch(
        self,
        keys: list[Key],
        *,
        fill: bool,
        copy: bool,
        patient: bool = True,
        as_mget: bool = False,
    ) -> list[Found | None]:
        """With `as_mget`, a key that holds a list, hash or the like is absent, not an error."""
        cache, locals_ = self._raw, list(map(self._names.copy, keys))
        server, remotes = self._redis(), list(map(self._names.behind, locals_))
        # Taken before asking, so that an invalidation which overtakes the reply wins. That also
        # covers a change between the two commands, which MULTI cannot join in a full Redis.
        tokens = list(map(cache.token, locals_))
        asked_ms = now_ms()
        commands = [(command, remote) for remote in remotes for command in ("GET", "PTTL")]
        replies, source = server.exchange(commands, repeatable=True, patient=patient)
        if as_mget:
            replies = [None if says(reply, "WRONGTYPE") else reply for reply in replies]
        # Read after the tokens, which a listener spoils once it has named a new server.
        fill = fill and read_note(cache, self._seen[0]).server in (0, source)
        found: list[Found | None] = [None] * len(keys)
        for index, stored in enumerate(checked(replies)[::2]):
            if stored is None:
                continue
            ttl_ms, (encoding, data) = replies[2 * index + 1], from_redis(stored)
            deadline_ms = None if ttl_ms == _NEVER else asked_ms + max(ttl_ms, 0)
            try:
                found[index] = decode(cache, remotes[index], encoding, data), deadline_ms
            except MissingClass:
                continue
            if not fill or ttl_ms == _ABSENT:
                continue
            with contextlib.suppress(EntryTooLarge, CacheFull, LockTimeout):
                kept = cache.write_raw(
                    locals_[index], encoding, data, 0, deadline_ms, tokens[index]
                )
                if kept and not copy:
                    found[index] = self._copy(keys[index], False, copy) or found[index]
        return found


def _once_each(names: Iterable[bytes]) -> Iterator[bytes]:
    seen = set()
    for name in names:
        if name not in seen:
            seen.add(name)
            yield name
