"""A digest of what a function does: its code, its defaults, and the values that it has captured.

It must be the same in every process, so it leaves out *state*: what the code changes as it runs,
and whatever an object holds that was not passed to it. In doubt a value counts, since a digest that
differs needlessly costs a miss, and one that fails to differ gives a wrong answer.
"""

import contextlib
import functools
import inspect
import logging
import re
import types
from collections.abc import Iterable, Iterator, MutableMapping, MutableSequence, MutableSet
from typing import Any

from shmcache._memo import bytecode
from shmcache._memo.bytecode import MEMBERS, Path
from shmcache._memo.canonical import canonical, digest, full_name, is_constant, module_name
from shmcache._native import MemoizedFunction

_MAX_DEPTH = 40
# An object counts as this many levels, so that those behind the third are known by type alone.
_OBJECT_DEPTH = 12
_UNCHANGED: frozenset[Path] = frozenset()


def version(functions: Iterable[object]) -> str:
    return digest(_Describer().each(functions, 0))[:16]


def family(function: types.FunctionType) -> str:
    """What tells closures of one name apart and outlasts an edit; empty if there is nothing."""
    parts, reached = [], [function]
    for each in reached:
        for variable, value, changed in _closure(each):
            if type(value) is types.FunctionType and value not in reached:
                parts.append(code_name(value))
                reached.append(value)
            elif is_constant(value) and not changed and each is function:
                parts.append(f"{variable}={canonical(value)}")
    return digest(",".join(parts))[:16] if parts else ""


def code_name(function: types.FunctionType) -> str:
    module = module_name(function.__module__ or "", function.__globals__)
    return f"{module}.{function.__qualname__}"


def defaults(function: types.FunctionType) -> Iterator[tuple[str, object]]:
    positional = function.__code__.co_varnames[: function.__code__.co_argcount]
    yield from zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False)
    yield from (function.__kwdefaults__ or {}).items()


def _below(changed: Iterable[Path], name: object) -> frozenset[Path]:
    return frozenset(path[1:] for path in changed if path and path[0] == name)


def _closure(function: types.FunctionType) -> Iterator[tuple[str, object, frozenset[Path]]]:
    """Each captured variable that has a value, with what is changed of it."""
    if not function.__closure__:
        return
    outermost = _outermost_code(function)
    scopes = list(bytecode.with_nested(outermost or function.__code__))
    changed = frozenset().union(*map(bytecode.changed_paths, scopes))
    arguments = {name for scope in scopes for name in bytecode.parameters(scope)}
    options = {bytecode.parameters(s)[-1] for s in scopes if s.co_flags & inspect.CO_VARKEYWORDS}
    for variable, cell in zip(function.__code__.co_freevars, function.__closure__, strict=True):
        its_changes = _UNCHANGED if variable in options else _below(changed, variable)
        if variable in arguments or not outermost:  # As in `nonlocal name; name = name or ...`.
            its_changes -= {()}
        with contextlib.suppress(ValueError):
            yield variable, cell.cell_contents, its_changes


def _outermost_code(function: types.FunctionType) -> types.CodeType | None:
    """That of the function in which this one was defined, if its name leads to it."""
    first, *rest = function.__code__.co_qualname.partition(".<locals>")[0].split(".")
    found = function.__globals__.get(first)
    for name in rest:
        found = getattr(found, name, None)
    code = getattr(inspect.unwrap(found), "__code__", None) if callable(found) else None
    return code if code and function.__code__ in bytecode.with_nested(code) else None


class _Describer:
    def __init__(self) -> None:
        # By id, for what is met again. The object is kept so that its id is not reused.
        self._known: dict[tuple[int, frozenset[Path]], tuple[object, str]] = {}

    def each(self, values: Iterable[object], depth: int) -> str:
        return ",".join(self._text(value, depth) for value in values)

    def _text(self, value: Any, depth: int, changed: frozenset[Path] = _UNCHANGED) -> str:
        kind = type(value)
        fills = issubclass(kind, MutableSequence | MutableSet | MutableMapping)
        is_state = () in changed or (fills and (MEMBERS,) in changed)
        if is_state and not callable(value):
            return "state"
        if is_constant(value):
            return canonical(value)
        if depth > _MAX_DEPTH:
            return full_name(kind)
        place = id(value), changed
        if place not in self._known:
            self._known[place] = value, "itself"
            inside = self._inside(value, depth + 1, changed)
            self._known[place] = value, digest(f"{full_name(kind)}({inside})")
        return self._known[place][1]

    def _inside(self, value: Any, depth: int, changed: frozenset[Path]) -> str:
        kind = type(value)
        if kind is types.FunctionType:
            captured = [self._text(v, depth, changes) for _, v, changes in _closure(value)]
            code = bytecode.code_digest(value.__code__)
            given = self._named(defaults(value), depth, _UNCHANGED)
            return f"{code_name(value)},{code},{given},{captured}"
        if parts := _parts(value):
            return self.each(parts, depth)
        if not changed:
            # A lazy proxy may raise anything when it is asked for its class.
            with contextlib.suppress(Exception):
                return canonical(value)
        if issubclass(kind, dict):
            return self._named(list(dict.items(value)), depth, changed)
        if issubclass(kind, set | frozenset):
            return ",".join(sorted(self._text(member, depth) for member in list(value)))
        if issubclass(kind, list | tuple):
            return self.each(list(value), depth)
        return self._named(_settings(value), depth + _OBJECT_DEPTH, changed)

    def _named(self, items: Iterable[tuple[Any, Any]], depth: int, changed: Iterable[Path]) -> str:
        texts = (
            f"{self._text(name, depth)}={self._text(value, depth, _below(changed, name))}"
            for name, value in items
        )
        return ",".join(sorted(texts))


def _parts(value: Any) -> tuple[object, ...]:
    """What stands for one of the standard objects that have no attributes to go by."""
    kind = type(value)
    if kind is MemoizedFunction:
        return (value.__wrapped__,)
    if kind is types.MethodType:
        return value.__func__, value.__self__
    if issubclass(kind, functools.partial):
        return value.func, value.args, value.keywords
    if issubclass(kind, type):
        return (full_name(value),)
    if kind is re.Pattern:
        return value.pattern, value.flags
    if kind is types.SimpleNamespace:
        return (vars(value),)
    if kind is types.MappingProxyType:
        return (dict(value),)
    if kind.__module__ == "operator":
        return tuple(value.__reduce__())
    if kind in (types.ModuleType, types.MethodDescriptorType) or kind.__name__ == "ufunc":
        return (value.__name__,)
    if kind is types.BuiltinFunctionType:
        return value.__module__, value.__qualname__
    return (value.name,) if issubclass(kind, logging.Logger) else ()


def _settings(value: object) -> list[tuple[str, object]]:
    """The attributes that come from its arguments, and those that hold a function."""
    try:
        state: Any = object.__getstate__(value)
    except TypeError:
        return []
    attributes, slots = state if type(state) is tuple else (state, {})
    initializers = (vars(base).get("__init__") for base in type(value).__mro__)
    codes = [inspect.unwrap(f).__code__ for f in initializers if type(f) is types.FunctionType]
    given = frozenset().union(*map(bytecode.attributes_from_arguments, codes))
    return [
        (name, each)
        for name, each in {**(attributes or {}), **slots}.items()
        if name in given or type(each) is types.FunctionType
    ]
