"""The key of a memoized call, such as `memo:shop.price(42,"EUR")`."""

import inspect
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import Any

from shmcache._memo.canonical import NoCanonicalForm, canonical, digest, is_constant, joined

# Arguments with a longer text are replaced by its digest.
MAX_ARGUMENTS_LENGTH = 200

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_VARIADIC: dict[object, object] = {Parameter.VAR_POSITIONAL: (), Parameter.VAR_KEYWORD: {}}
_LEFT_OUT = "_"


class CallKeys:
    def __init__(
        self, function: Callable[..., Any], name: str, key: Callable[..., object] | None
    ) -> None:
        # With no bracket in a name, no function's prefix starts another's.
        self.prefix = f"memo:{name.replace('%', '%25').replace('(', '%28')}("
        self._label = getattr(function, "__qualname__", name)
        self._key = key
        # A decorator may pass on other arguments than it gets, so that the signature misleads.
        self._decorated = hasattr(function, "__wrapped__")
        try:
            self._signature: inspect.Signature | None = inspect.signature(function)
        except (TypeError, ValueError):
            self._signature = None
        self._parameters = list(self._signature.parameters.values()) if self._signature else []
        self._keywords = [
            p.name if p.kind is Parameter.POSITIONAL_OR_KEYWORD else None for p in self._parameters
        ]
        # For a number of positional arguments, the text of the parameters that remain.
        self._tails = {} if key else self._constant_tails()

    def _constant_tails(self) -> dict[int, str]:
        tails, tail = {}, ""
        for count, parameter in reversed(list(enumerate(self._parameters, 1))):
            if parameter.kind in _POSITIONAL:
                tails[count] = tail
            if parameter.kind not in _VARIADIC and not is_constant(parameter.default):
                break
            tail = f",{self._left_out(parameter)}{tail}"
        else:
            if self._signature:
                tails[0] = tail[1:]
        return tails

    def tails(self) -> tuple[str | None, ...]:
        """For `Shortcut`: what follows each number of positional arguments, if constant."""
        return tuple(map(self._tails.get, range(len(self._parameters) + 1)))

    def key(self, args: Sequence[Any], kwargs: dict[str, Any]) -> str:
        text: str | None
        if self._key:
            text = self._text(self._key(*args, **kwargs), None)
        elif (text := self._positional(args, kwargs)) is None:
            text = self._bound(args, kwargs)
        if len(text) > MAX_ARGUMENTS_LENGTH:
            text = "#" + digest(text)
        return f"{self.prefix}{text})"

    def _positional(self, args: Sequence[Any], kwargs: dict[Any, Any]) -> str | None:
        """What `_bound` gives, in a fraction of the time, for a call that skips no parameter."""
        count = len(args) + len(kwargs)
        try:
            if kwargs:
                args = [*args, *map(kwargs.__getitem__, self._keywords[len(args) : count])]
            tail = self._tails[count]
            return joined(args) + tail
        except (KeyError, NoCanonicalForm, RecursionError):
            return None

    def _bound(self, args: Sequence[Any], kwargs: dict[str, Any]) -> str:
        try:
            given = self._signature.bind(*args, **kwargs).arguments if self._signature else None
        except TypeError as error:
            if not self._decorated:
                raise TypeError(f"{self._label}(): {error}") from None
            given = None
        if given is None:
            return f"*{self._text(tuple(args), 'args')}{self._text(kwargs, 'kwargs')}"
        return ",".join(
            self._given(p, given[p.name]) if p.name in given else self._left_out(p)
            for p in self._parameters
        )

    def _given(self, parameter: Parameter, value: object) -> str:
        if value is parameter.default and not self._decorated:
            return self._left_out(parameter)
        return self._text(value, parameter.name)

    def _left_out(self, parameter: Parameter) -> str:
        if parameter.kind in _VARIADIC:
            return canonical(_VARIADIC[parameter.kind])
        try:
            return _LEFT_OUT if self._decorated else canonical(parameter.default)
        except (NoCanonicalForm, RecursionError):  # A sentinel, say.
            return _LEFT_OUT

    def _text(self, value: object, parameter: str | None) -> str:
        try:
            return canonical(value)
        except NoCanonicalForm as error:
            what = str(error)
        except RecursionError:
            if not _is_deep(value):
                raise  # It is the caller's stack that has run out.
            what = "a value that contains itself or is nested too deeply"
        if parameter is None:
            raise TypeError(
                f"the key= function of {self._label}() returned {what}; "
                "return strings, numbers or a tuple of them"
            )
        raise TypeError(
            f"cannot make a cache key for {self._label}(): argument {parameter!r} holds {what}; "
            "pass memoize a key= function that takes the same arguments and returns what "
            "identifies the call, such as an id"
        )


def _is_deep(value: object) -> bool:
    """Whether containers nest more than 32 deep. Does not recurse."""
    level = [value]
    for _ in range(32):
        members: list[object] = []
        for item in level:
            if isinstance(item, dict):
                members += [*item, *item.values()]
            elif isinstance(item, list | tuple | set | frozenset):
                members += item
            elif fields := getattr(type(item), "__dataclass_fields__", None):
                members += [getattr(item, name, None) for name in fields]
        level = list({id(member): member for member in members}.values())
    return bool(level)
