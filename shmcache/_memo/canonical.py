"""Text for a value that is the same in every process, and that no other value has.

Every form delimits itself, so forms can be joined with commas. Running processes of different
releases share these texts as keys: a changed form would hide one's `invalidate` from the other.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import sys
import types
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from pathlib import PurePath
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from shmcache.codec._extensions import type_name


class NoCanonicalForm(Exception):
    """Its message describes the value."""


def canonical(value: Any) -> str:
    """Raises NoCanonicalForm, or RecursionError for a cycle."""
    return _FORMS.get(type(value), _other)(value)


def joined(values: Iterable[Any]) -> str:
    return ",".join(map(canonical, values))


def digest(text: str) -> str:
    return hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=16).hexdigest()


def is_constant(value: Any) -> bool:
    """Whether it has a canonical form that cannot change."""
    if type(value) in (tuple, frozenset):
        return all(map(is_constant, value))
    return type(value) in _FORMS and type(value) not in (list, dict, set, bytearray)


def module_name(name: str, namespace: Mapping[str, Any]) -> str:
    """Every program has a `__main__`, which its spawned children know as `__mp_main__`."""
    if name not in ("__main__", "__mp_main__"):
        return name
    spec = namespace.get("__spec__")
    if spec and spec.name != "__main__":
        return str(spec.name)
    path = namespace.get("__file__")
    return os.path.realpath(path) if path and not path.startswith("<") else "__main__"


def importable_name(value: Any) -> str | None:
    """The name of a class or function, if that name leads to it."""
    found: Any = sys.modules.get(getattr(value, "__module__", None) or "")
    for part in value.__qualname__.split("."):
        found = getattr(found, part, None)
    return _full_name(value) if found is value else None


def _full_name(value: Any) -> str:
    namespace = getattr(sys.modules.get(value.__module__), "__dict__", {})
    return f"{module_name(value.__module__, namespace)}.{value.__qualname__}"


def _str(text: str) -> str:
    return f'{len(text)}"{text}"' if '"' in text else f'"{text}"'


def _int(number: int) -> str:
    # Python limits the digits of a decimal, to 640 at the least.
    return str(number) if number.bit_length() <= 2000 else hex(number)


def _sorted(texts: Iterable[str]) -> str:
    return ",".join(sorted(texts))


def _dict(mapping: dict[Any, Any]) -> str:
    return "{" + _sorted(f"{canonical(k)}:{canonical(v)}" for k, v in mapping.items()) + "}"


def _moment(value: datetime | time) -> str:
    zone = value.tzinfo
    if type(zone) is ZoneInfo and zone.key:
        name: str | None = zone.key
    elif zone is None or type(zone) is timezone:
        name = value.tzname()
    else:
        raise NoCanonicalForm(f"a time zone of type {type_name(type(zone))}")
    return f"{type(value).__name__}({value.isoformat()},{value.fold},{canonical(name)})"


def _other(value: Any) -> str:
    kind = type(value)
    if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
        if name := importable_name(value):
            return f"<{_str(name)}>"
        raise NoCanonicalForm(f"{value.__qualname__}, which cannot be imported by that name")
    if isinstance(value, enum.Enum):
        # Flags that are combined may have no name.
        fields = {"": value.value if isinstance(value, enum.Flag) else value.name}
    elif isinstance(value, PurePath) and kind.__module__.partition(".")[0] == "pathlib":
        return f"{kind.__name__}({_str(str(value))})"
    elif isinstance(value, tuple) and hasattr(kind, "_fields") and _holds_only(value, ()):
        fields = dict(zip(kind._fields, value, strict=True))
    elif names := _dataclass_fields(kind):
        if not _holds_only(value, names):
            raise NoCanonicalForm(f"a {type_name(kind)} with attributes that are not its fields")
        fields = {name: getattr(value, name) for name in names}
    else:
        raise NoCanonicalForm(f"an object of type {type_name(kind)}")
    return f"<{_str(_full_name(kind))}>{_dict(fields)}"


def _dataclass_fields(kind: type) -> list[str]:
    """Empty unless the class itself is a dataclass that compares by value."""
    parameters = vars(kind).get("__dataclass_params__")
    return (
        [field.name for field in dataclasses.fields(kind)] if parameters and parameters.eq else []
    )


def _holds_only(value: object, fields: Iterable[str]) -> bool:
    others = getattr(value, "__dict__", {}).keys() - {*fields, "__orig_class__"}
    return all(
        isinstance(getattr(type(value), name, None), functools.cached_property) for name in others
    )


_FORMS: dict[type, Callable[[Any], str]] = {
    type(None): repr,
    types.EllipsisType: repr,
    bool: repr,
    int: _int,
    float: repr,
    complex: lambda v: f"complex({v.real!r},{v.imag!r})",
    str: _str,
    bytes: lambda v: f"bytes({v.hex()})",
    bytearray: lambda v: f"bytearray({v.hex()})",
    tuple: lambda v: f"({joined(v)})",
    list: lambda v: f"[{joined(v)}]",
    dict: _dict,
    set: lambda v: f"set({_sorted(map(canonical, v))})",
    frozenset: lambda v: f"frozenset({_sorted(map(canonical, v))})",
    range: lambda v: f"range({joined((v.start, v.stop, v.step))})",
    datetime: _moment,
    time: _moment,
    date: lambda v: f"date({v})",
    timedelta: lambda v: f"timedelta({v.days},{v.seconds},{v.microseconds})",
    # The case of the exponent's letter depends on the thread's decimal context.
    Decimal: lambda v: f"Decimal({str(v).upper()})",
    UUID: lambda v: f"UUID({v})",
}
