"""The writing half of a TieredCache: each write goes to Redis, and drops the local copy."""

import contextlib
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import redis

from shmcache._types import TTL, Key
from shmcache.integrations.redis import _scripts as scripts
from shmcache.integrations.redis._near import NearCache, batches
from shmcache.integrations.redis._wire import INT64, decode, from_redis, starting_with, to_redis


class WritingCache(NearCache):
    def set(self, key: Key, value: Any, ttl: TTL = ...) -> None:
        """Store a value for `ttl` seconds."""
        self._put(key, value, ttl, only_if_absent=False)

    def add(self, key: Key, value: Any, ttl: TTL = ...) -> bool:
        """Store a value only if the key is absent. Return whether it was stored."""
        return self._put(key, value, ttl, only_if_absent=True)

    def _put(self, key: Key, value: Any, ttl: TTL, *, only_if_absent: bool) -> bool:
        remote, ttl_ms = self._names.remote(key), self._raw.ttl_ms(ttl)
        stored = to_redis(self._raw, value)
        with self._dropping(remote):
            return bool(self._client().set(remote, stored, px=ttl_ms or None, nx=only_if_absent))

    def set_many(
        self, mapping: Mapping[Any, Any] | Iterable[tuple[Key, Any]], ttl: TTL = ...
    ) -> None:
        """Store each entry, in batches."""
        ttl_ms = self._raw.ttl_ms(ttl)
        for batch in batches(mapping.items() if isinstance(mapping, Mapping) else mapping):
            pipeline = self._client().pipeline(transaction=False)
            remotes = [self._names.remote(key) for key, _ in batch]
            for remote, (_, value) in zip(remotes, batch, strict=True):
                pipeline.set(remote, to_redis(self._raw, value), px=ttl_ms or None)
            with self._dropping(*remotes):
                pipeline.execute()

    def delete(self, key: Key) -> bool:
        """Remove a key. Return whether it was there."""
        return self.delete_many([key]) == 1

    def delete_many(self, keys: Iterable[Key]) -> int:
        """Remove keys. Return how many were there."""
        if isinstance(keys, str | bytes):
            raise TypeError(
                f"delete_many() takes a collection of keys, not one {type(keys).__name__}"
            )
        deleted = 0
        for remotes in batches(map(self._names.remote, keys)):
            pipeline = self._client().pipeline(transaction=False)
            # The marks go first, so that no load can store between the two.
            pipeline.unlink(*map(self._names.load_mark, remotes)).unlink(*remotes)
            with self._dropping(*remotes):
                deleted += pipeline.execute()[1]
        return deleted

    def delete_prefix(self, prefix: str | bytes) -> int:
        """Remove the keys of the prefix's type that start with it. Return how many."""
        if not isinstance(prefix, str | bytes):
            raise TypeError(f"a prefix must be str or bytes, not {type(prefix).__name__}")
        start = self._names.remote(prefix)
        local = self._local_key(start)
        return self._unlink(start, local, lambda name: self._names.is_like(name, start))

    def clear(self) -> None:
        """Remove everything under the prefix, and nothing else."""
        self._unlink(self._names.prefix, self._names.namespace, lambda name: True)

    def _unlink(self, start: bytes, local_prefix: str, wanted: Callable[[bytes], bool]) -> int:
        client, deleted = self._client(), 0
        try:
            marks = client.scan_iter(starting_with(self._names.load_mark(start)), 1000)
            for names in batches(marks):
                client.unlink(*names)
            for names in batches(filter(wanted, client.scan_iter(starting_with(start), 1000))):
                deleted += client.unlink(*names)
        finally:
            self._cache.delete_prefix(local_prefix)
        return deleted

    def touch(self, key: Key, ttl: TTL) -> bool:
        """Give a key a new TTL. Return whether it was there."""
        remote, ttl_ms = self._names.remote(key), self._raw.ttl_ms(ttl)
        with self._dropping(remote):
            if ttl_ms:
                return bool(self._client().pexpire(remote, ttl_ms))
            return bool(self._client().pipeline().persist(remote).exists(remote).execute()[1])

    def incr(self, key: Key, delta: float = 1, *, initial: float | None = 0, ttl: TTL = ...) -> Any:
        """Add to a number, atomically across hosts, and return the sum."""
        remote, ttl_ms = self._names.remote(key), self._raw.ttl_ms(ttl)
        _check_number("delta", delta)
        if initial is not None:
            _check_number("initial", initial)
        if isinstance(delta, int) and (
            initial is None or (isinstance(initial, int) and initial + delta in INT64)
        ):
            first = b"" if initial is None else b"%d" % (initial + delta)
            try:
                with self._dropping(remote):
                    total = self._run(scripts.INCREMENT, [remote], b"%d" % delta, first, ttl_ms)
                if total is None:
                    raise KeyError(key)
                return int(total)
            except redis.ResponseError as error:
                if "not an integer" not in str(error) and "overflow" not in str(error):
                    raise
        start = ... if initial is None else initial
        return self._transform(key, lambda old: _sum(key, old, delta), start, ttl_ms, keep=True)

    def decr(self, key: Key, delta: float = 1, *, initial: float | None = 0, ttl: TTL = ...) -> Any:
        """Subtract from a number, as `incr` adds."""
        _check_number("delta", delta)
        return self.incr(key, -delta, initial=initial, ttl=ttl)

    def transform(
        self, key: Key, fn: Callable[[Any], Any], default: Any = ..., ttl: TTL = ...
    ) -> Any:
        """Store and return `fn(old)`, calling it again if any host changed the value meanwhile."""
        return self._transform(key, fn, default, self._raw.ttl_ms(ttl), keep=ttl is ...)

    def _transform(
        self, key: Key, fn: Callable[[Any], Any], default: Any, ttl_ms: int, *, keep: bool
    ) -> Any:
        remote, cache = self._names.remote(key), self._raw
        while True:
            old = self._client().get(remote)
            if old is None and default is ...:
                raise KeyError(key)
            value = fn(default if old is None else decode(cache, remote, *from_redis(old)))
            seen = "" if old is None else hashlib.sha1(old, usedforsecurity=False).hexdigest()
            arguments = seen, to_redis(cache, value), ttl_ms, "keep" if keep else ""
            with self._dropping(remote):
                if self._run(scripts.SET_IF_UNCHANGED, [remote], *arguments):
                    return value

    def _run(self, script: str, keys: list[bytes], *arguments: object) -> Any:
        return self._client().eval(script, len(keys), *keys, *arguments)

    @contextlib.contextmanager
    def _dropping(self, *remotes: bytes) -> Iterator[None]:
        """Drops the copies after a write, even a failed one, which may have reached Redis."""
        try:
            yield
        finally:
            self._cache.delete_many(map(self._local_key, remotes))


def _check_number(name: str, number: object) -> None:
    if not isinstance(number, int | float) or isinstance(number, bool):
        raise TypeError(f"{name} must be an int or a float, not {type(number).__name__}")
    if isinstance(number, int) and int(number) not in INT64:
        raise OverflowError(f"{name} must fit in 64 bits; for more, use transform()")
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number!r}")


def _sum(key: Key, old: Any, delta: float) -> Any:
    if type(old) not in (int, float):
        raise TypeError(
            f"the value of {key!r} is a {type(old).__name__}, not an int or a float; "
            "set a number first, or use transform()"
        )
    total = old + delta
    if total not in INT64 if type(total) is int else math.isfinite(old) and math.isinf(total):
        raise OverflowError(
            "the result does not fit in 64 bits, so the number is unchanged; "
            "for larger ones use transform()"
        )
    return total
