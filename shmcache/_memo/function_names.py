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
    captured: dict[str, str]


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
    fingerprint, captured, unsure = _fingerprint(layers)
    has_file = not name.startswith("__main__.") and "__file__" in inner.__globals__
    top_level = has_file and "<" not in inner.__qualname__ + inner.__code__.co_qualname
    if not top_level or _fingerprints.setdefault((scope, name), fingerprint) != fingerprint:
        first = f"{name}@{fingerprint}"
    if not top_level and (family := versions.family(inner)):
        name = f"{name}@{family}"
    names = Names(name, versions.version([*layers, key]), first)

    ours = _Owner(weakref.ref(function), inner.__code__, captured)
    owner = _owners.setdefault((scope, name, names.version), ours)
    # A module that is imported again has new code objects; a loop or a factory does not.
    reimported = "<" not in inner.__qualname__ and owner.code is not ours.code
    unsure = unsure or next((v for v in captured if owner.captured.get(v) != captured[v]), None)
    if unsure and owner.function() is not function and not reimported:
        raise _needs_name(
            f"another {inner.__qualname__} is already memoized in this cache, and the two may "
            f"differ in {unsure!r}"
        )
    return names


def _needs_name(cause: str) -> ValueError:
    return ValueError(f"{cause}; pass memoize a name= that identifies it in every process")


def _layers(function: Any) -> list[Any]:
    """The function, and those that it wraps."""
    layers: list[Any] = []
    innermost = inspect.unwrap(function, stop=layers.append)
    return [*layers, innermost]


def _fingerprint(layers: list[Any]) -> tuple[str, dict[str, str], str | None]:
    """Version 1.0's digest of the code and captured values; the digests of those values; and a
    variable that may hold more than a digest shows."""
    parts, captured, unsure = [], {}, None
    for layer in filter(inspect.isfunction, layers):
        parts.append(_code_text(layer.__code__))
        for variable, value in _captured(layer):
            if any(value is other for other in layers):
                continue
            if text := first_form(value):
                parts.append(f"{variable}={text}")
                captured[variable] = digest(text)
                if is_constant(value) or inspect.isroutine(value) or inspect.isclass(value):
                    continue
            unsure = variable
    return digest(",".join(parts))[:16], captured, unsure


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
