"""What lies behind one memoized function: its calls, and the methods that it carries."""

import weakref
from collections.abc import Awaitable, Callable
from types import CoroutineType
from typing import Any, NamedTuple

from shmcache._memo.call_keys import FIRST_MAX_LENGTH, MAX_LENGTH, CallKeys, first_key, name_prefix
from shmcache._memo.function_names import Names
from shmcache._memo.loads import Loads
from shmcache._memo.store import LocalStore
from shmcache._native import Shortcut
from shmcache._process import forks


class CacheInfo(NamedTuple):
    """As `lru_cache` gives. The sizes are None, since the function shares its cache."""

    hits: int
    misses: int
    maxsize: None = None
    currsize: None = None


class Memo:
    """Pickles by value, for cloudpickle. The copy keeps the names, and so shares the results."""

    def __init__(
        self,
        function: Callable[..., Any],
        is_async: bool,
        key: Callable[..., object] | None,
        names: Names,
        loads: Loads[str],
    ) -> None:
        self._arguments = function, is_async, key, names, loads
        self._loads, store = loads, loads.store
        # With the version after the bracket, one prefix finds them all, for version 1.0 too.
        self._prefixes = dict.fromkeys(map(name_prefix, (names.name, names.first)))
        self._prefix = name_prefix(names.name) + (names.version and f"@{names.version}:")
        self._first_prefix = name_prefix(names.first)
        max_length = MAX_LENGTH if names.version else FIRST_MAX_LENGTH
        plan = CallKeys(function, names.name, key).plan(self._prefix, max_length)
        source: Any = store.handle if isinstance(store, LocalStore) else loads.find
        steps: tuple[Any, Any] = loads.load, loads.refresh
        if is_async:
            steps = self._ask_or_load if store.blocks else loads.aload, loads.arefresh
            source = loads.find_nearby if store.blocks else source
        options = loads.ttl_ms, loads.stale_ms, not isinstance(store, LocalStore) or store.copy
        self.call = Shortcut(function, plan, source, options, *steps, not is_async)
        _memos.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, self._arguments

    async def _ask_or_load(self, key: str, loader: Callable[[], Awaitable[Any]]) -> Any:
        if found := await self._loads.afind(key):
            self.call.hits += 1
            self.call.misses = max(self.call.misses - 1, 0)
        return await self._loads.aserve(key, loader, found)

    def invalidate(self, /, *args: Any, **kwargs: Any) -> bool:
        """Forget the result of this call, in every process. Return whether there was one."""
        key = self.call.key(*args, **kwargs)
        keys = dict.fromkeys((key, first_key(self._first_prefix, key[len(self._prefix) : -1])))
        return sum(map(self._loads.store.delete, keys)) > 0

    def cache_clear(self) -> None:
        """Forget the results of every version of the function, in every process."""
        for prefix in self._prefixes:
            self._loads.store.delete_prefix(prefix)
        self.call.hits = self.call.misses = 0

    def cache_info(self) -> CacheInfo:
        """Return this process's hits and misses."""
        forks.notice()
        return CacheInfo(self.call.hits, self.call.misses)


def plain_function(memo: Memo) -> Callable[..., Any]:
    def memoized(*args: Any, **kwargs: Any) -> Any:
        return memo.call(*args, **kwargs)

    return memoized


def coroutine_function(memo: Memo) -> Callable[..., Any]:
    async def memoized(*args: Any, **kwargs: Any) -> Any:
        found = memo.call(*args, **kwargs)
        # A coroutine is never stored, so this one is the load.
        return await found if type(found) is CoroutineType else found

    return memoized


_memos: weakref.WeakSet[Memo] = weakref.WeakSet()


@forks.in_child
def _reset_counts() -> None:
    for memo in _memos:
        memo.call.hits = memo.call.misses = 0
