"""Binds a memoized method's `invalidate` along with the method, as a plain function cannot."""

import functools
from types import MethodType
from typing import Any


class MemoizedMethod:
    def __init__(self, function: Any, *, binds_class: bool) -> None:
        functools.update_wrapper(self, function)
        self.__wrapped__ = function.__wrapped__
        self._function, self._binds_class = function, binds_class

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if self._binds_class:
            return BoundMethod(self._function, owner or type(instance))
        return self._function if instance is None else BoundMethod(self._function, instance)

    # The rest is for when `property`, `staticmethod` or another decorator holds this object.
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        """With `__code__` and its like, `inspect` can tell a coroutine function."""
        return getattr(object.__getattribute__(self, "_function"), name)

    def __reduce__(self) -> str:
        return str(self._function.__qualname__)


class BoundMethod(functools.partial[Any]):
    # A partial, because `inspect.iscoroutinefunction` sees through one.

    def invalidate(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.__getattr__("invalidate")(self.__self__, *args, **kwargs)

    @property
    def __self__(self) -> object:
        return self.args[0]

    @property
    def __func__(self) -> Any:
        return self.func

    @property
    def __wrapped__(self) -> Any:
        return MethodType(self.__func__.__wrapped__, self.__self__)

    @property
    def __doc__(self) -> str | None:  # type: ignore[override]
        return self.func.__doc__

    def __getattr__(self, name: str) -> Any:
        # These describe the unbound function, and `inspect` would take this object for it.
        if name in ("__code__", "__signature__"):
            raise AttributeError(name)
        return getattr(self.func, name)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BoundMethod):
            return NotImplemented
        return self.func is other.func and self.__self__ is other.__self__

    def __hash__(self) -> int:
        return hash((self.func, id(self.__self__)))

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.__self__, self.func.__name__)
