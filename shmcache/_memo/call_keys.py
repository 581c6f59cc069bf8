"""The text of a memoized call's arguments, as in the key `memo:shop.price(42,"EUR")`.

native/memo/call_key.c makes the keys, by a `Plan`. It asks `CallKeys.text` about any call that it
cannot bind or write.
"""

import enum
import inspect
import sys
from collections.abc import Callable
from inspect import Parameter
from typing import Any, NamedTuple

from shmcache._memo.canonical import (
    CLASSES,
    RECORDS,
    NoCanonicalForm,
    canonical,
    digest,
    first_form,
    is_constant,
)

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_VARIADIC: dict[object, str] = {Parameter.VAR_POSITIONAL: "()", Parameter.VAR_KEYWORD: "{}"}
_LEFT_OUT = "_"
_NEVER_PASSED = object()
# Digesting 300 characters takes three times as long as the rest of a hit. The lower limit is
# version 1.0's, and so holds for the keys that are shared with it.
FIRST_MAX_LENGTH = 200
MAX_LENGTH = 1024


class Plan(NamedTuple):
    prefix: str
    max_length: int  # Arguments with more characters are replaced by their digest.
    key_function: Callable[..., object] | None
    general: Callable[..., str]
    # These three are of the parameters without stars. `names` is None if there is no signature.
    names: tuple[str, ...] | None
    defaults: tuple[object, ...]  # Passing this very object is like leaving it out.
    left_out: tuple[str | bool, ...]  # The text if it is fixed; else whether there is a default.
    positional_only: int
    positional: int
    has_varargs: bool
    has_varkw: bool
    canonical: Callable[[Any], str] = canonical
    records: object = RECORDS
    classes: object = CLASSES


def name_prefix(name: str) -> str:
    # With no bracket in a name, no function's prefix starts another's.
    return f"memo:{name.replace('%', '%25').replace('(', '%28')}("


def first_key(prefix: str, arguments: str) -> str:
    """Version 1.0's key for arguments that have this text in a later one."""
    is_long = len(arguments) > FIRST_MAX_LENGTH
    return f"{prefix}#{digest(arguments)})" if is_long else f"{prefix}{arguments})"


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        # An annotation may name what is defined later, or only for a type checker.
        return inspect.signature(function, annotation_format=Format.FORWARDREF)
    return inspect.signature(function)


class CallKeys:
    def __init__(
        self, function: Callable[..., Any], name: str, key: Callable[..., object] | None
    ) -> None:
        self._label = getattr(function, "__qualname__", name)
        self._key = key
        # A decorator may pass on other arguments than it gets, so that the signature misleads.
        self._decorated = hasattr(function, "__wrapped__")
        try:
            self._signature: inspect.Signature | None = _signature(function)
        except (TypeError, ValueError):
            self._signature = None
        self._parameters = list(self._signature.parameters.values()) if self._signature else []
        self._fixed = {p.name: self._fixed_text(p) for p in self._parameters}

    def plan(self, prefix: str, max_length: int = FIRST_MAX_LENGTH) -> Plan:
        kinds = [p.kind for p in self._parameters]
        named = [p for p in self._parameters if p.kind not in _VARIADIC]
        return Plan(
            prefix,
            max_length,
            self._key,
            self.text,
            tuple(sys.intern(str(p.name)) for p in named) if self._signature else None,
            tuple(_NEVER_PASSED if self._decorated else p.default for p in named),
            tuple(self._fixed[p.name] or p.default is not p.empty for p in named),
            kinds.count(Parameter.POSITIONAL_ONLY),
            sum(kind in _POSITIONAL for kind in kinds),
            Parameter.VAR_POSITIONAL in kinds,
            Parameter.VAR_KEYWORD in kinds,
        )

    def _fixed_text(self, parameter: Parameter) -> str | None:
        """What stands for it when it is left out, unless its default may change."""
        default = parameter.default
        if default is parameter.empty or self._key:
            return _VARIADIC.get(parameter.kind)
        if self._decorated or not (text := first_form(default)):  # A sentinel, say.
            return _LEFT_OUT
        return text if is_constant(default) or isinstance(default, enum.Enum) else None

    def text(self, /, *args: Any, **kwargs: Any) -> str:
        """With a `key` function, the one argument is what that returned."""
        if self._key:
            return self._text(args[0], None)
        try:
            given = self._signature.bind(*args, **kwargs).arguments if self._signature else None
        except TypeError as error:
            if not self._decorated:
                raise TypeError(f"{self._label}(): {error}") from None
            given = None
        if given is None:
            return f"*{self._text(args, 'args')}{self._text(kwargs, 'kwargs')}"
        return ",".join(
            self._given(p, given[p.name]) if p.name in given else self._left_out(p)
            for p in self._parameters
        )

    def _given(self, parameter: Parameter, value: object) -> str:
        if value is parameter.default and not self._decorated:
            return self._left_out(parameter)
        return self._text(value, parameter.name)

    def _left_out(self, parameter: Parameter) -> str:
        return self._fixed[parameter.name] or first_form(parameter.default) or _LEFT_OUT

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
