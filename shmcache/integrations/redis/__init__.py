"""A host's cache in front of a shared Redis or Valkey. docs/multi-host.md gives the guarantees."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, overload

try:
    import redis  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f'{error}; TieredCache needs `pip install "shmcache[redis]"`', name=error.name
    ) from error

from shmcache._memo.decorator import Decorator, Memoized, memoize
from shmcache._memo.loads import MAX_WAIT, Loads
from shmcache._options import Seconds
from shmcache._types import TTL, Key
from shmcache.integrations.redis._store import TieredStore
from shmcache.integrations.redis._writes import WritingCache

__all__ = ["TieredCache"]

_P = ParamSpec("_P")
_T = TypeVar("_T")


class TieredCache(WritingCache):
    """Redis holds the truth, and `cache` holds copies of what this host reads.

    The calls mean what they do on `Cache`, whose serializer and `default_ttl` they use. A write
    goes to Redis and drops the local copy; other hosts drop theirs when Redis tells them.
    """

    def get_or_load(
        self,
        key: Key,
        loader: Callable[[], _T],
        ttl: TTL = ...,
        *,
        stale_ttl: Seconds | None = None,
        max_wait: Seconds | None = MAX_WAIT,
    ) -> _T:
        """Return the value, or store and return `loader()`. One caller on each host runs it."""
        return Loads(TieredStore(self), ttl, stale_ttl, max_wait).get(key, loader)

    @overload
    def memoize(self, ttl: Callable[_P, _T], /) -> Memoized[_P, _T]: ...
    @overload
    def memoize(
        self,
        ttl: TTL = ...,
        *,
        key: Callable[..., object] | None = None,
        name: str | None = None,
        stale_ttl: Seconds | None = None,
        max_wait: Seconds | None = MAX_WAIT,
    ) -> Decorator: ...
    def memoize(
        self,
        ttl: Any = ...,
        *,
        key: Callable[..., object] | None = None,
        name: str | None = None,
        stale_ttl: Seconds | None = None,
        max_wait: Seconds | None = MAX_WAIT,
    ) -> Any:
        """Decorate a function to share its results among all hosts."""
        return memoize(TieredStore(self), ttl, key, name, stale_ttl, max_wait)
