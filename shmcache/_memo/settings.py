"""Tells the settings of a function or an object from its state.

    def limited(rate):
        def decorate(function):
            gap = 1 / rate              # A setting: it comes from an argument.
            calls = 0                   # State: the wrapper changes it.
            started = time.time()       # State: no two processes agree on it.

In doubt a value is a setting. If that is wrong, processes do not share results; the other mistake
would give one function the results of another.
"""

import contextlib
import functools
import inspect
from collections.abc import Hashable, Iterable, Iterator
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from shmcache._memo import flow
from shmcache._memo.bytecode import names_in, parameters, steps_of, with_nested
from shmcache._memo.canonical import is_constant
from shmcache._memo.flow import MEMBERS, Origin, Path

UNCHANGED: frozenset[Path] = frozenset()
STATE: frozenset[Path] = frozenset({()})
_INITIALIZERS = ("__new__", "__init__", "__post_init__", "__attrs_post_init__")


class Held(NamedTuple):
    name: str
    value: Any
    state: frozenset[Path]  # The paths to those parts of it that are state.


def below(paths: Iterable[Path], name: object) -> frozenset[Path]:
    return frozenset(path[1:] for path in paths if path and path[0] == name)


def _is_state(origin: Origin, is_changed: bool) -> bool:
    if Origin.GIVEN in origin:
        return is_changed and Origin.VOLATILE in origin
    return is_changed or Origin.VOLATILE in origin


def held_by_function(function: FunctionType) -> Iterator[Held]:
    """The variables that it captures, and those of its own attributes that it only reads."""
    code = function.__code__
    read = sorted(_attributes_in(code) & vars(function).keys()) if vars(function) else []
    if not function.__closure__ and not read:
        return
    scopes = list(with_nested(outermost_code(function) or code))
    around = tuple(each for each in scopes if each != code and code in with_nested(each))
    changed = _changed_from(scopes, around)
    origins = flow.origins(around)
    # What any other than a decorator's wrapper captures is its own, even if it is the time.
    wanted = ~Origin.LITERAL if "__wrapped__" in vars(function) else Origin.GIVEN
    options = {parameters(each)[-1] for each in around if each.co_flags & inspect.CO_VARKEYWORDS}
    for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        parts = UNCHANGED if variable in options else below(changed, variable)
        origin = origins.get(variable, Origin.LITERAL if around else Origin.GIVEN) & wanted
        state = STATE if _is_state(origin, () in parts) else parts - STATE
        with contextlib.suppress(ValueError):  # It has no value yet.
            yield Held(variable, cell.cell_contents, state)
    assigned = set().union(*map(flow.assigned_attributes, with_nested(code)))
    for name in read:
        if not _is_state(origins.get(f".{name}", Origin.LITERAL), name in assigned):
            yield Held(f".{name}", vars(function)[name], _of_attribute(code, name, changed))


def _attributes_in(code: CodeType) -> set[str]:
    """Those that it may read, by `getattr` too."""
    names = names_in(code)
    texts = (text for each in with_nested(code) for text in each.co_consts if type(text) is str)
    return names.union(texts) if "getattr" in names else names


def _of_attribute(code: CodeType, name: str, changed: Iterable[Path]) -> frozenset[Path]:
    """A function reaches itself through a variable that it captures, or else as a global."""
    if code.co_name in code.co_freevars:
        return below(below(changed, code.co_name), name)
    return frozenset({(MEMBERS,)})


def _changed_from(scopes: list[CodeType], around: tuple[CodeType, ...]) -> set[Path]:
    """Code around a function is setting it up, unless it adds to a container such as a registry."""
    return {
        path
        for each in scopes
        for path in (flow.changed_paths(each) if each.co_freevars else ())
        if each not in around or path[-1] == MEMBERS
    }


def outermost_code(function: FunctionType) -> CodeType | None:
    """That of the function in which this one was defined, if its name leads to it."""
    first, *rest = function.__code__.co_qualname.partition(".<locals>")[0].split(".")
    found = function.__globals__.get(first)
    for name in rest:
        found = getattr(found, name, None)
    code = getattr(inspect.unwrap(found), "__code__", None) if callable(found) else None
    return code if code and function.__code__ in with_nested(code) else None


def held_by_object(value: object) -> Iterator[Held]:
    """The attributes that are settings."""
    try:
        state: Any = object.__getstate__(value)
    except TypeError:
        return
    attributes, slots = state if type(state) is tuple else (state, {})
    kind: type = type(value)
    facts = _class_facts(kind) if isinstance(kind, Hashable) else _class_facts.__wrapped__(kind)
    for name, each in {**(attributes or {}), **slots}.items():
        origin, is_changed = facts.origins.get(f".{name}"), name in facts.assigned_later
        if name.lstrip("_") in facts.parameters or type(each) is FunctionType:
            is_setting = True
        elif origin is None:  # Set from outside, unless it is something like a cached property.
            is_cached = hasattr(type(inspect.getattr_static(kind, name, None)), "__get__")
            is_setting = not (is_changed or is_cached or name.startswith("__"))
        elif Origin.GIVEN in origin or name in facts.filled_at_first:
            is_setting = not _is_state(origin, is_changed)
        else:
            is_setting = origin is Origin.LITERAL and is_constant(each) and not is_changed
        if is_setting:
            yield Held(name, each, UNCHANGED)


def code_of_callable(kind: type) -> list[CodeType]:
    """That of the methods which making and calling an instance may run. Empty if it has no call."""
    methods = _methods(kind) if any("__call__" in vars(base) for base in kind.__mro__) else {}
    return _reached(methods, ["__call__", *_INITIALIZERS]) if "__call__" in methods else []


class _ClassFacts(NamedTuple):
    parameters: set[str]  # Of its initializers.
    origins: dict[str, Origin]  # In the methods that set an instance up.
    filled_at_first: set[str]
    assigned_later: set[str]


@functools.lru_cache(256)
def _class_facts(kind: type) -> _ClassFacts:
    methods = _methods(kind)
    initializers = [code for name in _INITIALIZERS for code in methods.get(name, ())]
    helpers = set().union(*map(names_in, initializers))
    assigns = {
        code: (name, assigned)
        for name, codes in methods.items()
        for code in codes
        if (assigned := set().union(*map(flow.assigned_attributes, with_nested(code))))
    }
    first = initializers + [
        code
        for code, (name, _) in assigns.items()
        if name in helpers or name.endswith("=") or _returns_self(code)
    ]
    filled = (path for code in initializers for path in flow.changed_paths(code))
    return _ClassFacts(
        {name.lstrip("_") for code in initializers for name in parameters(code)[1:]},
        flow.origins(tuple(first)),
        {path[1] for path in filled if len(path) == 3 and path[0] == "self"},
        {name for code, (_, names) in assigns.items() if code not in first for name in names},
    )


def _returns_self(code: CodeType) -> bool:
    """As a builder's methods do."""
    last = [(step.opname, step.argval) for step in steps_of(code)][-2:]
    return last == [("LOAD_FAST", "self"), ("RETURN_VALUE", None)]


def _methods(kind: type) -> dict[str, list[CodeType]]:
    """The code under each name, in all its bases. A property's setter is under `name=`."""
    methods: dict[str, list[CodeType]] = {}
    for base in kind.__mro__:
        for name, member in vars(base).items():
            found = {name: member}
            if type(member) is property:
                found = {name: member.fget, f"{name}=": member.fset}
            elif type(member) in (staticmethod, classmethod):
                found = {name: member.__func__}
            for label, function in found.items():
                if type(function) is FunctionType:
                    code = getattr(inspect.unwrap(function), "__code__", function.__code__)
                    methods.setdefault(label, []).append(code)
    return methods


def _reached(methods: dict[str, list[CodeType]], names: list[str]) -> list[CodeType]:
    for name in names:
        for code in methods.get(name, ()):
            names += sorted((names_in(code) & methods.keys()).difference(names))
    return [code for name in names for code in methods.get(name, ())]
