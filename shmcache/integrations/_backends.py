"""What the framework backends share: opening the cache, and the rules of a best-effort write.

Here a `ttl` is seconds. None is never, and zero or less is at once.
"""

import hashlib
import inspect
import logging
import os
import re
import threading
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from shmcache._options import RegionOptions, check_name, options_of, unknown_option
from shmcache._raw import RawCache, Unloadable
from shmcache.cache import Cache
from shmcache.errors import CacheFull, EntryTooLarge, OptionsWarning, SerializerError
from shmcache.units import parse_ttl

if TYPE_CHECKING:
    from shmcache.integrations.redis import TieredCache

# At four bytes a character, a key this long is well within the limit of 65,535 bytes.
MAX_KEY_CHARACTERS = 4096

_MAX_TTL_SECONDS = 1000 * 365.25 * 86400
_REFUSALS = (CacheFull, EntryTooLarge, SerializerError)
_REDIS_OPTIONS = ["redis", "redis_prefix", "max_staleness", "serve_stale"]
OPTIONS = [*options_of(Cache), *_REDIS_OPTIONS]

_ABSENT = object()
_logger = logging.getLogger("shmcache")


def shorten(key: str) -> str:
    """For a key over MAX_KEY_CHARACTERS. So is the result, which thus equals no unshortened key."""
    digest = hashlib.sha256(key.encode(errors="surrogatepass")).hexdigest()
    return key[:MAX_KEY_CHARACTERS] + digest


class BackendStore:
    """A cache that is opened on first use. Deletes go straight to `cache`.

    An entry whose reading raises `unreadable`, as after its class was renamed, counts as absent.
    It stays until it is overwritten, since processes from before the deploy may still read it.
    """

    def __init__(
        self, name: str, options: Mapping[str, Any], unreadable: type[SerializerError] = Unloadable
    ) -> None:
        self._unreadable = unreadable
        for option in options:
            if option not in OPTIONS:
                raise unknown_option(option, OPTIONS)
            if option in _REDIS_OPTIONS and "redis" not in options:
                raise TypeError(f"option {option!r} needs the option 'redis', a URL or a client")
        RegionOptions.parse(size=options.get("size"), policy=options.get("policy"))
        if options.get("default_ttl") is not None:
            warnings.warn(
                "default_ttl has no effect in a framework's backend; set TIMEOUT in Django, "
                "CACHE_DEFAULT_TIMEOUT in Flask-Caching, or default_timeout in cachelib",
                OptionsWarning,
                stacklevel=2,
            )
        self.name, self.options = check_name(name), dict(options)
        self._cache: Cache | TieredCache | None = None
        self._logged: set[str] = set()
        # A lock for each process, so that no fork leaves it taken. Each is made on first use, by
        # when gevent has patched `threading`.
        self._opening: dict[int, threading.RLock] = {}

    @property
    def cache(self) -> "Cache | TieredCache":
        cache = self._cache
        return self.open() if cache is None else cache

    def open(self) -> "Cache | TieredCache":
        with self._opening.setdefault(os.getpid(), threading.RLock()):
            if self._cache is None:
                self._cache = self._new_cache()
            return self._cache

    def _new_cache(self) -> "Cache | TieredCache":
        options: dict[str, Any] = {"serializer": "pickle", **self.options}
        tier = {name: options.pop(name) for name in _REDIS_OPTIONS if name in options}
        options["serializer"] = _adapted(options["serializer"])
        cache = Cache(self.name, **options)
        RawCache(cache).blame_serializer()
        return cache if tier.get("redis") is None else _in_front_of_redis(cache, **tier)

    def get(self, key: str, default: Any = None) -> Any:
        try:
            return self.cache.get(key, default)
        except self._unreadable as error:
            self._log_unreadable(error)
            return default

    def get_many(self, keys: Collection[str]) -> dict[str, Any]:
        try:
            return self.cache.get_many(keys)
        except self._unreadable:
            found = {key: self.get(key, _ABSENT) for key in keys}
            return {key: value for key, value in found.items() if value is not _ABSENT}

    def has(self, key: str) -> bool:
        return key in self.cache and not self._is_unreadable(key)

    def _is_unreadable(self, key: str) -> bool:
        cache = self.cache
        try:
            (cache.peek if isinstance(cache, Cache) else cache.get)(key)
        except self._unreadable as error:
            self._log_unreadable(error)
            return True
        return False

    def _add(self, key: str, value: Any, ttl: float | None) -> bool:
        if self.cache.add(key, value, _bounded(ttl)):
            return True
        if not self._is_unreadable(key):
            return False
        # Or the slower of two callers would delete what the other has added, and both would win.
        with self.cache.lock(f"unreadable:{key}"):
            if self._is_unreadable(key):
                self.cache.delete(key)
        return self.cache.add(key, value, _bounded(ttl))

    def set(self, key: str, value: Any, ttl: float | None) -> bool:
        """Return whether the write was accepted. Either way, the old value is gone."""
        if _is_over(ttl):
            self.cache.delete(key)
            return True
        try:
            self.cache.set(key, value, _bounded(ttl))
        except _REFUSALS as refusal:
            self.cache.delete(key)
            self._log(refusal)
            return False
        return True

    def set_many(self, entries: Mapping[str, Any], ttl: float | None) -> list[str]:
        """As `set` for each, in one round trip to a Redis. Return the keys that were refused."""
        cache = self.cache
        if _is_over(ttl):
            cache.delete_many(entries)
            return []
        if isinstance(cache, Cache):
            return [key for key, value in entries.items() if not self.set(key, value, ttl)]
        refusals = cache._set_each(entries, _bounded(ttl))
        cache.delete_many(refusals)
        for refusal in refusals.values():
            self._log(refusal)
        return list(refusals)

    def add(self, key: str, value: Any, ttl: float | None) -> bool:
        if _is_over(ttl):
            return not self.has(key)
        try:
            return self._add(key, value, ttl)
        except _REFUSALS as refusal:
            self._log(refusal)
            return False

    def replace(self, key: str, value: Any, ttl: float | None) -> bool:
        """As `set`, if the key is present. The `ttl` must not be over."""
        try:
            self.cache.transform(key, lambda old: value, ttl=_bounded(ttl))
        except KeyError:
            return False
        except _REFUSALS as refusal:
            self.cache.delete(key)
            self._log(refusal)
            return False
        return True

    def touch(self, key: str, ttl: float | None) -> bool:
        return self.cache.delete(key) if _is_over(ttl) else self.cache.touch(key, _bounded(ttl))

    def incr(self, key: str, delta: Any) -> Any:
        """Add atomically, keeping the deadline. KeyError if absent."""
        try:
            with suppress(OverflowError, TypeError):
                return self.cache.incr(key, delta, initial=None)
            # Not a machine number, but Python may still add it: a huge int, or a Decimal.
            return self.cache.transform(key, lambda old: old + delta)
        except self._unreadable:
            if self._is_unreadable(key):
                raise KeyError(key) from None
            raise

    def incr_or_create(self, key: str, delta: Any, ttl: float | None) -> Any:
        """Like `incr`, but an absent key starts from zero, with `ttl`. None if that is refused."""
        while True:
            try:
                with suppress(KeyError):
                    return self.incr(key, delta)
                first = 0 + delta
                if _is_over(ttl) or self._add(key, first, ttl):
                    return first
            except _REFUSALS as refusal:
                self.cache.delete(key)
                self._log(refusal)
                return None

    def _log(self, refusal: Exception) -> None:
        self._log_first(type(refusal).__name__, "refused a write", refusal)

    def _log_unreadable(self, error: SerializerError) -> None:
        self._log_first("unreadable entry", "takes an entry for a miss", error)

    def _log_first(self, kind: str, event: str, error: Exception) -> None:
        if kind not in self._logged:
            self._logged.add(kind)
            _logger.warning(
                "cache %r %s: %s (this process logs only its first %s)",
                self.name,
                event,
                error,
                kind,
            )


class _IntsAsText:
    """The frameworks' serializers for Redis may return an int, for redis-py to write out."""

    def __init__(self, serializer: Any) -> None:
        self._serializer, self.loads = serializer, serializer.loads

    def dumps(self, value: Any) -> Any:
        data = self._serializer.dumps(value)
        return b"%d" % data if type(data) is int else data


def _adapted(serializer: Any) -> Any:
    """Takes a class in place of its instance, as Django's RedisCache does."""
    dumps = inspect.getattr_static(serializer, "dumps", None)
    if isinstance(serializer, type) and inspect.isfunction(dumps):
        serializer = serializer()
    is_object = dumps and hasattr(serializer, "loads") and not inspect.ismodule(serializer)
    return _IntsAsText(serializer) if is_object else serializer


def _in_front_of_redis(
    cache: Cache, redis: Any, redis_prefix: str | None = None, **options: Any
) -> "TieredCache":
    # This import comes first, for its message when redis-py is missing.
    from shmcache.integrations.redis import TieredCache  # noqa: I001
    from redis import Redis

    client = Redis.from_url(redis) if isinstance(redis, str) else redis
    prefix = f"shmcache.{cache.name}:" if redis_prefix is None else redis_prefix
    return TieredCache(cache, client, prefix, **options)


_shared: dict[str, list[BackendStore]] = {}


def shared_store(name: str, options: Mapping[str, Any]) -> BackendStore:
    """This process's one BackendStore for these settings. Options need not be hashable."""
    stores = _shared.setdefault(check_name(name), [])
    for store in stores:
        if store.options == options:
            return store
    store = BackendStore(name, options)
    stores.append(store)
    return store


def parse_timeout(text: str) -> float | None:
    """A framework's timeout may also be negative."""
    return -1 if re.fullmatch(r"\s*-[0-9]+\s*", text) else parse_ttl(text)


def _is_over(ttl: float | None) -> bool:
    return ttl is not None and ttl <= 0


def _bounded(ttl: float | None) -> float | None:
    """Frameworks take any number, and some callers write "never" as a huge one."""
    return None if ttl is None or ttl > _MAX_TTL_SECONDS else ttl
