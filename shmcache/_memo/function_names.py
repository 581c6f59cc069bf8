"""A name for a function that is the same in every process, and that no other function has."""

import inspect
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

from shmcache._memo.canonical import (
    NoCanonicalForm,
    canonical,
    digest,
    importable_name,
    is_constant,
    module_name,
)


class _Owner(NamedTuple):
    function: Callable[[], object]
    code: types.CodeType
    fingerprint: str


# Outlives the functions, as their entries do. Maps a store's scope and a name to its first user.
_owners: dict[tuple[Hashable, str], _Owner] = {}


def function_name(function: Any, scope: Hashable) -> str:
    """The module and qualified name, with a fingerprint where those may not be enough."""
    layers = _layers(function)
    inner = layers[-1]
    if not all(inspect.isfunction(layer) or hasattr(layer, "__wrapped__") for layer in layers):
        if hasattr(function, "__qualname__") and (name := importable_name(function)):
            return name
        raise _needs_name(f"a {type(inner).__name__} object has no name of its own")
    if any(map(inspect.ismethod, layers)):
        raise _needs_name(f"{function.__qualname__} is bound to an object")

    module = module_name(inner.__module__ or "", inner.__globals__)
    name = f"{module}.{inner.__qualname__}"
    fingerprint, unsure = _fingerprint(layers)
    ours = _Owner(weakref.ref(function), inner.__code__, fingerprint)
    has_file = module != "__main__" and "__file__" in inner.__globals__
    top_level = has_file and "<" not in inner.__qualname__ + inner.__code__.co_qualname
    if not top_level or _owners.setdefault((scope, name), ours).fingerprint != fingerprint:
        name = f"{name}@{fingerprint}"
    if unsure:
        first = _owners.setdefault((scope, name), ours)
        # A module that is imported again has new code objects; a loop or a factory does not.
        reimported = "<" not in inner.__qualname__ and first.code is not ours.code
        if first.function() is not function and not reimported:
            raise _needs_name(
                f"another {inner.__qualname__} is already memoized in this cache, and the two may "
                f"differ in {unsure!r}"
            )
    return name


def _needs_name(cause: str) -> ValueError:
    return ValueError(f"{cause}; pass memoize a name= that identifies it in every process")


def _layers(function: Any) -> list[Any]:
    """The function, and those that it wraps."""
    layers: list[Any] = []
    innermost = inspect.unwrap(function, stop=layers.append)
    return [*layers, innermost]


def _fingerprint(layers: list[Any]) -> tuple[str, str | None]:
    """A digest of code and captured values, and a variable that it may not do justice to."""
    parts, unsure = [], None
    for layer in filter(inspect.isfunction, layers):
        parts.append(_code_text(layer.__code__))
        for variable, value in _captured(layer):
            if any(value is other for other in layers):
                continue
            try:
                parts.append(f"{variable}={canonical(value)}")
                if is_constant(value) or inspect.isroutine(value) or inspect.isclass(value):
                    continue
            except (NoCanonicalForm, RecursionError):
                pass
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
    positional = code.co_varnames[: code.co_argcount]
    yield from zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False)
    yield from (function.__kwdefaults__ or {}).items()


def _code_text(code: types.CodeType) -> str:
    """Leaves out the file and the line numbers."""
    constants = [_constant_text(constant) for constant in code.co_consts]
    return canonical((code.co_code, code.co_names, code.co_varnames, code.co_freevars, constants))


def _constant_text(constant: object) -> str:
    if isinstance(constant, types.CodeType):
        return _code_text(constant)
    return canonical(constant) if is_constant(constant) else repr(constant)
