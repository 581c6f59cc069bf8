"""A digest of what a function does: its code, its defaults, and the settings that it holds.

It must be the same in every process, so it leaves out addresses, the order of sets, and whatever
settings.py takes for state.
"""

import collections
import contextlib
import functools
import inspect
import logging
import os
import re
import sys
import types
import typing
from collections.abc import Iterable, Iterator, MutableMapping, MutableSequence, MutableSet
from typing import Any

from shmcache._memo import settings
from shmcache._memo.bytecode import code_digest, variable_name
from shmcache._memo.canonical import (
    canonical,
    digest,
    first_form,
    full_name,
    is_constant,
    module_name,
)
from shmcache._memo.flow import FILLING, MEMBERS, Path
from shmcache._memo.settings import STATE, UNCHANGED, Held, below
from shmcache._native import MemoizedFunction

_MAX_DEPTH = 60
# An object counts as this many levels, so that those behind the fourth are known by type alone.
_OBJECT_DEPTH = 15
_ADDRESS = re.compile(" at 0x[0-9a-f]{6,}>")
_BOUND_IN_C = (types.BuiltinMethodType, types.MethodWrapperType)


def version(layers: list[Any], key: object) -> str:
    """`layers` are the function that is memoized, and those that it wraps."""
    # A closure that wraps nothing is told from its siblings by all that it holds, state or not.
    inner = layers[-1]
    wrapped = _wrapped(inner)
    held = [] if wrapped else [h.value for h in settings.held_by_function(inner)]
    # A decorator may act on them, as pydantic's `validate_call` does.
    annotations = map(_annotations, wrapped if len(layers) == 1 else [inner, *wrapped])
    return digest(_Describer().each([*layers, key, *held, *annotations], 0))[:16]


def family(function: types.FunctionType) -> str:
    """What tells functions of one name apart and outlasts an edit; empty if there is nothing."""
    wrapped = _wrapped(function)
    parts = [*map(code_name, wrapped)] or [
        f"{name}={first_form(value)}"
        for name, value, state in settings.held_by_function(function)
        if not state
    ]
    if function.__name__ == "<lambda>" and not wrapped:
        parts.append(code_digest(function.__code__))  # It has nothing else.
    return digest(_ADDRESS.sub(">", ",".join(parts)))[:16] if parts else ""


def _wrapped(function: types.FunctionType) -> list[types.FunctionType]:
    """The functions that it holds, as a wrapper without `functools.wraps` does."""
    reached = [function]
    for each in reached:
        for _, value, _ in settings.held_by_function(each):
            is_function = type(value) in (types.FunctionType, MemoizedFunction)
            inner = inspect.unwrap(value) if is_function else None
            if type(inner) is types.FunctionType and inner not in reached:
                reached.append(inner)
    return reached[1:]


def _annotations(function: types.FunctionType) -> object:
    """From Python 3.14 they are code, which may name what is not yet defined and so cannot run."""
    code = getattr(getattr(function, "__annotate__", None), "__code__", None)
    return code_digest(code) if code else function.__annotations__


def code_name(function: types.FunctionType) -> str:
    module = module_name(function.__module__ or "", function.__globals__)
    return f"{module}.{function.__qualname__}"


def defaults(function: types.FunctionType) -> Iterator[tuple[str, object]]:
    positional = function.__code__.co_varnames[: function.__code__.co_argcount]
    yield from zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False)
    yield from (function.__kwdefaults__ or {}).items()


def _constant_text(value: object) -> str:
    return _ADDRESS.sub(">", canonical(value))


class _Describer:
    def __init__(self) -> None:
        # By id, for what is met again. The object is kept so that its id is not reused.
        self._known: dict[tuple[int, frozenset[Path]], tuple[object, str]] = {}

    def each(self, values: Iterable[object], depth: int) -> str:
        return ",".join(self._text(value, depth) for value in values)

    def _text(self, value: Any, depth: int, state: frozenset[Path] = UNCHANGED) -> str:
        kind = type(value)
        fills = issubclass(kind, MutableSequence | MutableSet | MutableMapping)
        if (() in state or (fills and (MEMBERS,) in state)) and not callable(value):
            return "state"
        if is_constant(value):
            return _constant_text(value)
        if depth > _MAX_DEPTH or value is os.environ:
            return full_name(kind)
        place = id(value), state
        if place not in self._known:
            self._known[place] = value, "itself"
            inside = self._inside(value, depth + 1, state - STATE)
            code = [*map(code_digest, settings.code_of_callable(kind))]
            self._known[place] = value, digest(f"{full_name(kind)}{code}({inside})")
        return self._known[place][1]

    def _inside(self, value: Any, depth: int, state: frozenset[Path]) -> str:
        kind = type(value)
        if kind is types.FunctionType:
            return self._function(value, depth)
        if parts := _parts(value):
            return self.each(parts, depth)
        if not state:
            # A lazy proxy may raise anything when it is asked for its class.
            with contextlib.suppress(Exception):
                return _constant_text(value)
        if issubclass(kind, dict):
            items = [Held(name, each, UNCHANGED) for name, each in list(dict.items(value))]
            return self._named(items, depth, state)
        if issubclass(kind, set | frozenset):
            return ",".join(sorted(self._text(member, depth) for member in list(value)))
        if issubclass(kind, list | tuple | collections.deque):
            return self.each(list(value), depth)
        held = self._named(settings.held_by_object(value), depth + _OBJECT_DEPTH, state)
        return held + self.each(_hidden_parts(value), depth)

    def _function(self, function: types.FunctionType, depth: int) -> str:
        held = [*settings.held_by_function(function)]
        for name, value in defaults(function):
            held.append(Held(f"{variable_name(function.__code__, name)}=", value, UNCHANGED))
        # A wrapper stands for its whole decorator.
        decorator = "__wrapped__" in vars(function) and settings.outermost_code(function)
        code = code_digest(function.__code__), decorator and code_digest(decorator)
        return f"{code_name(function)},{code},{self._named(held, depth, UNCHANGED)}"

    def _named(self, held: Iterable[Held], depth: int, state: frozenset[Path]) -> str:
        texts = (
            f"{self._text(name, depth)}={self._text(value, depth, own | below(state, name))}"
            for name, value, own in held
        )
        return ",".join(sorted(texts))


def _parts(value: Any) -> tuple[object, ...]:
    """What stands for an object whose attributes are not to go by."""
    kind = type(value)
    if kind is MemoizedFunction:
        return (value.__wrapped__,)
    if kind is types.MethodType:
        return value.__func__, value.__self__
    if issubclass(kind, functools.partial):
        return value.func, value.args, value.keywords
    if kind in _BOUND_IN_C:
        return value.__qualname__, None if value.__name__ in FILLING else value.__self__
    if issubclass(kind, type):
        made = vars(value).items() if "<locals>" in value.__qualname__ else ()
        return full_name(value), {k: v for k, v in made if k[:1] != "_" and is_constant(v)}
    if kind is re.Pattern:
        return value.pattern, value.flags
    if kind.__module__ in ("types", "typing") and (origin := typing.get_origin(value)):
        return origin, *typing.get_args(value)
    if kind in (types.MappingProxyType, collections.UserDict, collections.ChainMap):
        return (dict(value),)
    if kind in (type({}.keys()), type({}.values()), type({}.items()), collections.UserList):
        return (list(value),)
    if kind.__name__ == "Struct" and kind.__module__ == "_struct":
        return (value.format,)
    if kind is types.ModuleType or kind.__name__ == "ufunc":
        return (value.__name__,)
    if any(base.__name__.endswith("FunctionWrapperBase") for base in kind.__mro__):  # wrapt's.
        return value.__wrapped__, value._self_wrapper
    return (value.name,) if issubclass(kind, logging.Logger) else ()


def _hidden_parts(value: Any) -> tuple[object, ...]:
    """What the standard library holds in C, as it would pickle that. Iterators are state."""
    kind = type(value)
    if base := next((each for each in (str, bytes, int, float) if issubclass(kind, each)), None):
        return (base.__repr__(value),)
    for name, arguments in (("__reduce_ex__", (2,)), ("__reduce__", ())):
        owner = next(each for each in kind.__mro__ if name in vars(each))
        is_standard = owner.__module__.partition(".")[0] in sys.stdlib_module_names
        is_in_c = type(vars(owner)[name]) is types.MethodDescriptorType
        if owner is not object and is_standard and is_in_c and not hasattr(kind, "__next__"):
            with contextlib.suppress(Exception):  # As for a connection.
                return (vars(owner)[name](value, *arguments),)
    return ()
