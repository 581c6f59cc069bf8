"""The memoize decorator, and its types."""

import functools
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Concatenate, ParamSpec, Protocol, Self, TypeVar, overload

from shmcache._memo.call_keys import CallKeys
from shmcache._memo.function_names import function_name
from shmcache._memo.loads import MISSING, Loads
from shmcache._memo.methods import MemoizedMethod
from shmcache._memo.store import Store
from shmcache._native import Shortcut
from shmcache._options import Seconds

P = ParamSpec("P")
Rest = ParamSpec("Rest")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)
First = TypeVar("First")

_MAX_NAME_LENGTH = 1000


class Memoized(Protocol[P, R_co]):
    """The type of a function that `memoize` has decorated."""

    __name__: str
    __qualname__: str

    @property
    def __wrapped__(self) -> Callable[P, R_co]: ...

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R_co: ...

    def invalidate(self, /, *args: P.args, **kwargs: P.kwargs) -> bool:
        """Forget the result of this call, in every process. Return whether there was one."""

    def cache_clear(self) -> None:
        """Forget all results of this function, in every process."""

    # Type checkers do not say what kind of method this is, so go by its first parameter.
    @overload
    def __get__(
        self: Callable[Concatenate[First, Rest], R], instance: object, owner: First, /
    ) -> "Memoized[Rest, R]": ...
    @overload
    def __get__(self, instance: None, owner: object, /) -> Self: ...
    @overload
    def __get__(
        self: Callable[Concatenate[First, Rest], R], instance: First, owner: object, /
    ) -> "Memoized[Rest, R]": ...
    @overload
    def __get__(self, instance: object, owner: object, /) -> Self: ...


class Decorator(Protocol):
    def __call__(self, function: Callable[P, R], /) -> Memoized[P, R]: ...


def memoize(
    store: Store[str],
    ttl: Any,
    key: Callable[..., object] | None,
    name: str | None,
    stale_ttl: Seconds | None,
    max_wait: Seconds | None,
) -> Any:
    """Returns the decorator. Used without brackets, it gets the function as `ttl`."""
    if callable(ttl) or isinstance(ttl, classmethod):
        return memoize(store, ..., key, name, stale_ttl, max_wait)(ttl)
    if key is not None and not callable(key):
        raise TypeError(
            f"key must be a function that takes the call's arguments, not {type(key).__name__}; "
            "to name the function, use name="
        )
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a str, not {type(name).__name__}")
    if name is not None and not 0 < len(name) <= _MAX_NAME_LENGTH:
        raise ValueError(f"name must have 1 to {_MAX_NAME_LENGTH:,} characters, not {len(name):,}")
    return partial(_decorate, Loads(store, ttl, stale_ttl, max_wait), key, name)


def _decorate(
    loads: Loads[str], key: Callable[..., object] | None, name: str | None, target: Any
) -> Any:
    function = target.__func__ if isinstance(target, classmethod | staticmethod) else target
    if not callable(function):
        raise TypeError(
            f"memoize needs a function, not {type(function).__name__}; "
            "put it directly above the `def`"
        )
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError("a generator cannot be cached; memoize a function that returns a list")
    store = loads.store
    keys = CallKeys(function, name or function_name(function, store.scope()), key)

    def invalidate(*args: Any, **kwargs: Any) -> bool:
        return store.delete(keys.key(args, kwargs))

    def cache_clear() -> None:
        store.delete_prefix(keys.prefix)

    wrap = _wrap_coroutine if _is_async(function) else _wrap_function
    wrapper: Any = functools.update_wrapper(wrap(function, keys, loads), function)
    wrapper.invalidate, wrapper.cache_clear = invalidate, cache_clear
    if isinstance(target, staticmethod):
        return staticmethod(wrapper)
    if isinstance(target, classmethod) or _is_defined_in_class(function):
        return MemoizedMethod(wrapper, binds_class=isinstance(target, classmethod))
    return wrapper


def _is_async(function: Any) -> bool:
    return any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))


def _is_defined_in_class(function: Any) -> bool:
    scope = function.__qualname__.rpartition(".")[0] if inspect.isfunction(function) else ""
    return bool(scope) and not scope.endswith(">")


def _wrap_function(
    function: Callable[..., Any], keys: CallKeys, loads: Loads[str]
) -> Callable[..., Any]:
    get, key_of = loads.store.get, keys.key

    def serving_stale(*args: Any, **kwargs: Any) -> Any:
        return loads.get(key_of(args, kwargs), partial(function, *args, **kwargs))

    def general(*args: Any, **kwargs: Any) -> Any:
        key = key_of(args, kwargs)
        value = get(key, MISSING)
        return loads.load(key, partial(function, *args, **kwargs)) if value is MISSING else value

    def load(key: str, *args: Any) -> Any:
        return loads.load(key, partial(function, *args))

    if loads.serves_stale:
        return serving_stale
    tails = keys.tails()
    if _is_defined_in_class(function) or all(tail is None for tail in tails):
        return general
    functools.update_wrapper(general, function)
    return Shortcut(keys.prefix, tails, get, MISSING, load, general)


def _wrap_coroutine(
    function: Callable[..., Any], keys: CallKeys, loads: Loads[str]
) -> Callable[..., Any]:
    get, key_of = loads.store.get, keys.key

    async def serving_stale(*args: Any, **kwargs: Any) -> Any:
        return await loads.aget(key_of(args, kwargs), partial(function, *args, **kwargs))

    async def general(*args: Any, **kwargs: Any) -> Any:
        key = key_of(args, kwargs)
        value = get(key, MISSING)
        if value is MISSING:
            return await loads.aload(key, partial(function, *args, **kwargs))
        return value

    return serving_stale if loads.serves_stale or loads.store.blocks else general
