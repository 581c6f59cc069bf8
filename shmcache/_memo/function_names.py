"""A name for a function that is the same in every process, and that no other function has."""

import inspect
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

from shmcache._memo import versions
from shmcache._memo.bytecode import constant_text
from shmcache._memo.canonical import canonical, digest, first_form, importable_name, is_constant


class Names(NamedTuple):
    name: str  # Shared by every version of the function.
    version: str  # Empty where there is no code to go by, or `name=` was given.
    first: str  # The name under which shmcache 1.0 keeps its results.


class _Owner(NamedTuple):
    function: Callable[[], object]
    code: types.CodeType
    fingerprint: str


# These outlive the functions, as their entries do. They map a store's scope and a name to its
# first user, and to that user's fingerprint.
_owners: dict[Hashable, _Owner] = {}
_fingerprints: dict[Hashable, str] = {}


def function_names(function: Any, key: object, scope: Hashable) -> Names:
    layers = _layers(function)
    inner = layers[-1]
    if not all(inspect.isfunction(layer) or hasattr(layer, "__wrapped__") for layer in layers):
        if hasattr(function, "__qualname__") and (name := importable_name(function)):
            return Names(name, "", name)
        raise _needs_name(f"a {type(inner).__name__} object has no name of its own")
    if any(map(inspect.ismethod, layers)):
        raise _needs_name(f"{function.__qualname__} is bound to an object")

    name = first = versions.code_name(inner)
    fingerprint, unsure = _fingerprint(layers)
    has_file = not name.startswith("__main__.") and "__file__" in inner.__globals__
    top_level = has_file and "<" not in inner.__qualname__ + inner.__code__.co_qualname
    if not top_level or _fingerprints.setdefault((scope, name), fingerprint) != fingerprint:
        first = f"{name}@{fingerprint}"
    if not top_level and (family := versions.family(inner)):
        name = f"{name}@{family}"
    version = versions.version(layers, key)

    ours = _Owner(weakref.ref(function), inner.__code__, fingerprint)
    owner = _owners.setdefault((scope, name, version), ours)
    # A module that is imported again has new code objects; a loop or a factory does not.
    reimported = "<" not in inner.__qualname__ and owner.code is not ours.code
    if owner.function() is function or reimported:
        return Names(name, version, first)
    if owner.fingerprint != fingerprint:  # They differ in what was taken for state.
        version = digest(version + fingerprint)[:16]
        owner = _owners.setdefault((scope, name, version), ours)
    if unsure and owner.function() is not function:
        raise _needs_name(
            f"another {inner.__qualname__} is already memoized in this cache, and the two may "
            f"differ in {unsure!r}"
        )
    return Names(name, version, first)


def _needs_name(cause: str) -> ValueError:
    return ValueError(f"{cause}; pass memoize a name= that identifies it in every process")


def _layers(function: Any) -> list[Any]:
    """The function, and those that it wraps."""
    layers: list[Any] = []
    innermost = inspect.unwrap(function, stop=layers.append)
    return [*layers, innermost]


def _fingerprint(layers: list[Any]) -> tuple[str, str | None]:
    """Version 1.0's digest of code and captured values, and a variable that may hold more."""
    parts, unsure = [], None
    for layer in filter(inspect.isfunction, layers):
        parts.append(_code_text(layer.__code__))
        for variable, value in _captured(layer):
            if any(value is other for other in layers):
                continue
            if text := first_form(value):
                parts.append(f"{variable}={text}")
                if is_constant(value) or inspect.isroutine(value) or inspect.isclass(value):
                    continue
            unsure = variable
    return digest(",".join(parts))[:16], unsure


def _captured(function: Any) -> Iterator[tuple[str, object]]:
    code = function.__code__
    for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield variable, cell.cell_contents
        except ValueError:  # Not assigned yet, as the function's own name and its class never are.
            if variable not in (code.co_name, "__class__"):
                yield variable, cell
    yield from versions.defaults(function)


def _code_text(code: types.CodeType) -> str:
    constants = [constant_text(constant, _code_text) for constant in code.co_consts]
    return canonical((code.co_code, code.co_names, code.co_varnames, code.co_freevars, constants))
