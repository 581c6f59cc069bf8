"""The Cache class. Single-key operations are inherited from C; these span keys or segments."""

import os
import weakref
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from functools import partial
from types import CoroutineType
from typing import Any, ParamSpec, TypeVar, overload

from shmcache import snapshot
from shmcache._handle import Handle
from shmcache._locks import Lock
from shmcache._memo.decorator import Decorator, Memoized, memoize
from shmcache._memo.loads import MAX_WAIT, Loads
from shmcache._memo.store import LocalStore
from shmcache._options import HandleOptions, RegionOptions, Seconds
from shmcache._process import forks
from shmcache._process.clocks import now_ms
from shmcache._raw import RawCache
from shmcache._region import resize, stats
from shmcache._region.checker import check_segment
from shmcache._region.failures import Status
from shmcache._region.region import Region
from shmcache._sweeper import Sweeper
from shmcache._types import TTL, UNCHANGED, Entry, Key, Progress, SegmentStats, Stats
from shmcache.codec import MissingClass
from shmcache.errors import CorruptCache
from shmcache.layout import Encoding, Flag

_P = ParamSpec("_P")
_T = TypeVar("_T")


class Cache(Handle):
    """A cache shared by every process on this machine that opens the same name.

    >>> cache = Cache("myapp", size="64MB")
    >>> cache.set("user:1", {"name": "Ada"}, ttl=60)
    >>> Cache.attach("myapp").get("user:1")
    {'name': 'Ada'}
    >>> cache.destroy()
    """

    __slots__ = ("_sweeper",)

    _sweeper: Sweeper | None

    def _open(
        self,
        name: str,
        wanted: RegionOptions | None,
        options: HandleOptions,
        *,
        exclusive: bool = False,
    ) -> tuple[Region, bool]:
        self._sweeper = None
        opened = super()._open(name, wanted, options, exclusive=exclusive)
        if options.sweep_interval:
            self._sweeper = Sweeper(RawCache(self).reopener(), options.sweep_interval)
            weakref.finalize(self, self._sweeper.ask_to_stop)
        return opened

    def close(self) -> None:
        """Detach this handle. The cache and its entries stay."""
        super().close()
        sweeper, self._sweeper = self._sweeper, None
        if sweeper:
            forks.notice()
            sweeper.stop()

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return self._current().engine.entries()

    def __iter__(self) -> Iterator[Key]:
        return self.keys()

    def setdefault(self, key: Key, default: Any = None) -> Any:
        """Store `default` if the key is absent. Return the value now stored."""
        return self.get_or_set(key, default)

    def update(
        self, other: Mapping[Any, Any] | Iterable[tuple[Key, Any]] = (), /, **values: Any
    ) -> None:
        """Store entries, as `dict.update` does."""
        self.set_many(other)
        self.set_many(values)

    def set_many(
        self, mapping: Mapping[Any, Any] | Iterable[tuple[Key, Any]], ttl: TTL = ...
    ) -> None:
        """Store each entry in turn. If one is refused, those before it stay."""
        self._enter()
        self._ttl_ms(ttl)
        source: Any = mapping
        if hasattr(source, "items"):
            source = source.items()
        elif hasattr(source, "keys"):
            source = [(key, source[key]) for key in source.keys()]  # noqa: SIM118
        store = self.set
        for key, value in source:
            store(key, value, ttl)

    def delete_many(self, keys: Iterable[Key]) -> int:
        """Remove keys. Return how many were there."""
        if isinstance(keys, str | bytes):
            raise TypeError(
                f"delete_many() takes a collection of keys, not one {type(keys).__name__}"
            )
        self._enter()
        return sum(map(self.delete, keys))

    def delete_prefix(self, prefix: str | bytes) -> int:
        """Remove the keys of the prefix's type that start with it. Return how many."""
        return RawCache(self).delete_prefix(prefix)

    def transform(
        self, key: Key, fn: Callable[[Any], Any], default: Any = ..., ttl: TTL = ...
    ) -> Any:
        """Store and return `fn(old)`, calling it again if the value changed meanwhile.

        An absent key starts from `default`, or is a KeyError. The deadline stays unless `ttl` is
        given. If `fn` returns UNCHANGED, nothing is written, and the result is `old`.
        """
        raw = RawCache(self)
        raw.ttl_ms(ttl)
        while True:
            seen = raw.read_raw(key)
            try:
                old = default if seen is None else raw.decode(seen[0], seen[1])
                found = seen
            except MissingClass:
                old, found = default, None
            if found is None and default is ...:
                raise KeyError(key)
            value = fn(old)
            if value is UNCHANGED:
                return default if found is None else raw.decode(found[0], found[1])
            if isinstance(value, memoryview):
                value = bytes(value)
            keep_deadline = ttl is ... and found is not None
            if raw.write_if(key, value, ttl, seen, keep_deadline=keep_deadline):
                return value

    def lock(self, name: Key) -> Lock:
        """Return the lock of that name, not yet acquired. It ends when its holder does.

        It excludes processes, threads and tasks. It is no entry, so nothing evicts or clears it.
        """
        self._enter()
        return Lock(RawCache(self), name)

    def _make_counter(self, key: Key) -> None:
        """For `incr`: turn a number that a custom serializer wrote into one the engine knows."""
        raw = RawCache(self)
        seen = raw.read_raw(key)
        if seen is None or seen[0] in (Encoding.INT, Encoding.FLOAT):
            return
        try:
            value = raw.decode(seen[0], seen[1])
        except MissingClass as error:
            raise TypeError(f"the value of {key!r} is not a number; set a number first") from error
        if type(value) not in (int, float):
            raise TypeError(
                f"the value of {key!r} is a {type(value).__name__}, not an int or a float; "
                "set a number first, or use transform()"
            )
        if type(value) is int and not -(1 << 63) <= value < 1 << 63:
            raise self._failure(Status.OVERFLOW, 0)
        raw.write_if(key, value, None, seen, keep_deadline=True, as_counter=True)

    def _loading(
        self,
        ttl: TTL = ...,
        stale_ttl: Seconds | None = None,
        max_wait: Seconds | None = MAX_WAIT,
        copy: bool = True,
    ) -> Loads[Key]:
        return Loads(LocalStore(RawCache(self), copy), ttl, stale_ttl, max_wait)

    async def aget_or_load(
        self,
        key: Key,
        loader: Callable[[], Awaitable[_T]],
        ttl: TTL = ...,
        *,
        stale_ttl: Seconds | None = None,
        max_wait: Seconds | None = MAX_WAIT,
        copy: bool = True,
    ) -> _T:
        """Like `get_or_load`, but await `loader()`, and let other tasks run while waiting."""
        value = self._get_or_await(
            key, loader, ttl, stale_ttl=stale_ttl, max_wait=max_wait, copy=copy
        )
        # A coroutine is never stored, so this one is the load.
        result: _T = await value if type(value) is CoroutineType else value
        return result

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
        copy: bool = True,
    ) -> Decorator: ...
    def memoize(
        self,
        ttl: Any = ...,
        *,
        key: Callable[..., object] | None = None,
        name: str | None = None,
        stale_ttl: Seconds | None = None,
        max_wait: Seconds | None = MAX_WAIT,
        copy: bool = True,
    ) -> Any:
        """Decorate a function, method or coroutine function to cache its results by argument.

        `key` takes the same arguments and returns what identifies the call. `name` identifies the
        function, in place of its name and code. The other options are those of `get_or_load`.
        """
        return memoize(LocalStore(RawCache(self), copy), ttl, key, name, stale_ttl, max_wait)

    def ttl(self, key: Key) -> float | None:
        """Return the seconds left, or None if it never expires. KeyError if absent."""
        deadline_ms, _ = RawCache(self).describe(key)
        if deadline_ms is None:
            return None
        return max(deadline_ms - now_ms(), 1) / 1000

    def get_entry(self, key: Key) -> Entry | None:
        """Return the value with its times and size. Like `peek`, this counts nothing."""
        found = RawCache(self).read(key, False)
        if found is None:
            return None
        value, created_ms, deadline_ms, size = found
        expires_at = None if deadline_ms is None else deadline_ms / 1000
        return Entry(key, value, created_ms / 1000, expires_at, size)

    def key_hits(self, key: Key) -> int:
        """Return the hits on a key since it was added. KeyError if absent."""
        if Flag.TRACK_KEY_HITS not in self._current().header.flags:
            raise ValueError(
                f"cache {self.name!r} does not count hits per key; "
                "create it with track_key_hits=True"
            )
        return RawCache(self).describe(key)[1]

    def keys(self, prefix: str | bytes | None = None) -> Iterator[Key]:
        """Yield the keys lazily: once each, if they stay throughout. Counts nothing."""
        return filter(self.__contains__, RawCache(self).scan(prefix))

    def values(self) -> Iterator[Any]:
        """Yield the values, as `keys` yields the keys."""
        return (value for _, value in self.items())

    def items(self, prefix: str | bytes | None = None) -> Iterator[tuple[Key, Any]]:
        """Yield the keys with their values, as `keys` does."""
        raw = RawCache(self)
        found = ((key, raw.read(key, False)) for key in raw.scan(prefix))
        return ((key, entry[0]) for key, entry in found if entry)

    def clear(self) -> None:
        """Remove every entry, segment by segment. This also mends a damaged cache."""
        if last := self._region:
            last.mend_header()
        del last
        while True:
            region = self._current()
            region.engine.spoil_tokens()
            steps = (partial(region.engine.clear, i) for i in range(region.geometry.segments))
            if all(region.step(step, self._lock_timeout) != Status.MOVED for step in steps):
                return

    def purge_expired(self, *, progress: Progress | None = None) -> int:
        """Remove the expired entries, in short lock holds. Return how many."""
        return RawCache(self).purge_expired(progress)

    def resize(
        self,
        size: int | str | None = None,
        *,
        segments: int | str | None = None,
        max_entries: int | str | None = None,
        max_entry_size: int | str | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Move the entries to a region of another shape while other processes keep working.

        Shrinking evicts by the policy, or raises CacheFull and changes nothing.
        """
        wanted = RegionOptions.parse(
            size=size, segments=segments, max_entries=max_entries, max_entry_size=max_entry_size
        )
        if wanted == RegionOptions():
            raise TypeError("resize() needs a size, segments, max_entries or max_entry_size")
        self._enter()  # Which tells the engine a mocked time.
        resize.resize(self._refresh, wanted, self._lock_timeout, progress)

    def save(self, path: str | os.PathLike[str], *, progress: Progress | None = None) -> int:
        """Write the entries to a snapshot file, replacing it atomically. Return how many."""
        return snapshot.save(self, path, progress)

    def load(self, path: str | os.PathLike[str], *, progress: Progress | None = None) -> int:
        """Store a snapshot's entries, with their deadlines. Return how many."""
        return snapshot.load(self, path, progress)

    def stats(self) -> Stats:
        """Return the counters, summed over all processes, dead ones too."""
        return stats.read_stats(self._current())

    def segment_stats(self) -> list[SegmentStats]:
        """Return each segment's share of the entries, bytes and evictions."""
        return stats.read_segment_stats(self._current())

    def reset_stats(self) -> None:
        """Start the counters from zero, for every process."""
        self._current().engine.reset_counters()

    def check(self, *, progress: Progress | None = None) -> list[str]:
        """Return the broken invariants; none if it is healthy. Copies a segment at a time."""
        while True:
            try:
                region = self._current()
            except CorruptCache as error:
                return [str(error)]
            problems = [] if region.header_is_intact() else ["the header is damaged"]
            copy = bytearray(region.geometry.segment_bytes)
            for index in range(region.geometry.segments):
                step = partial(region.engine.copy_segment, index, copy)
                if region.step(step, self._lock_timeout) == Status.MOVED:
                    break
                problems += check_segment(region.header, index, copy)
                if progress:
                    progress(index + 1, region.geometry.segments)
            else:
                return problems


Cache._own_methods()
