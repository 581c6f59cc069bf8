"""A TieredCache as a Store, for `get_or_load` and `memoize`."""

import secrets
from collections.abc import Callable, Hashable
from typing import Any

import redis

from shmcache._memo.store import Lease, LocalStore
from shmcache._types import TTL, Key
from shmcache.errors import EntryTooLarge
from shmcache.integrations.redis import _scripts as scripts
from shmcache.integrations.redis._wire import to_redis
from shmcache.integrations.redis._writes import WritingCache

# A load that takes longer is returned but not stored.
_LOAD_MARK_MS = 3_600_000


class TieredStore:
    blocks = True
    outages = (*LocalStore.outages, redis.RedisError)

    def __init__(self, tier: WritingCache) -> None:
        self._tier = tier
        self._local = LocalStore(tier._raw)
        self.get: Callable[[Key, Any], Any] = tier.get
        self.ttl_ms: Callable[[TTL], int] = tier._raw.ttl_ms

    def scope(self) -> Hashable:
        return self._local.scope(), self._tier._names.namespace

    def read(self, key: Key, count: bool) -> tuple[Any, int | None] | None:
        return self._tier._read(key, count)

    def read_nearby(self, key: Key) -> tuple[Any, int | None] | None:
        tier = self._tier
        return (
            self._local.read_nearby(tier._local_key(tier._names.remote(key)))
            if tier._is_fresh()
            else None
        )

    def begin(self, key: Key) -> Any:
        names = self._tier._names
        remote = names.remote(key)
        keys = [remote, names.load_mark(remote)]
        return self._tier._run(scripts.BEGIN_LOAD, keys, secrets.token_hex(8), _LOAD_MARK_MS)

    def finish(self, key: Key, value: Any, ttl: float | None, ticket: Any) -> Exception | None:
        tier, (token, seen) = self._tier, ticket
        remote = tier._names.remote(key)
        keys = [remote, tier._names.load_mark(remote)]
        try:
            stored = to_redis(tier._raw, value)
            with tier._dropping(remote):
                tier._run(scripts.SET_IF_UNCHANGED, keys, seen, stored, self.ttl_ms(ttl), "", token)
        except (redis.ConnectionError, redis.TimeoutError):
            raise  # A delete would fail the same way.
        except Exception as error:
            tier.delete(key)
            if isinstance(error, EntryTooLarge | redis.OutOfMemoryError):
                return error
            raise
        return None

    def abandon(self, key: Key, ticket: Any) -> None:
        """The load's mark expires by itself."""

    def lease(self, key: Key, rank: int) -> Lease:
        names = self._tier._names
        return self._local.lease(names.namespace.encode() + names.remote(key), rank)

    def delete(self, key: Key) -> bool:
        return self._tier.delete(key)

    def delete_prefix(self, prefix: str) -> int:
        return self._tier.delete_prefix(prefix)
