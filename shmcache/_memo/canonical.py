"""Text for a value that is the same in every process, and that no other value has.

Every form delimits itself, so forms can be joined with commas. Running processes of different
releases share these texts as keys: a changed form would hide one's `invalidate` from the other.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import os
import sys
import types
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from datetime import datetime, time, timedelta, timezone
from decimal import Decimal
from pathlib import PurePath
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

from shmcache._memo.pandas_parts import pandas_parts
from shmcache.codec._dates import Real, real_class
from shmcache.codec._extensions import type_name
from shmcache.codec.kinds import kind_of, state_of


class Record(NamedTuple):
    """The form of a class's instances, for native/memo/text.c: each label, its attribute, `}`."""

    labels: tuple[str, ...]
    attributes: tuple[str, ...]
    checks_dict: bool  # Whether one with further attributes has another form.


# What is known of the classes met so far, so that text.c need not ask again.
RECORDS: dict[type, Record] = {}
CLASSES: dict[type, str] = {}
_MAX_KNOWN_CLASSES = 1024

_real_path: Callable[[str], str] = functools.lru_cache(16)(os.path.realpath)
_only_first_forms = ContextVar("shmcache_only_first_forms", default=False)


class NoCanonicalForm(ValueError):
    """Its message describes the value."""


def canonical(value: Any) -> str:
    """Raises NoCanonicalForm, or RecursionError for a cycle."""
    return _FORMS.get(type(value), _other)(value)


def first_form(value: Any) -> str | None:
    """Its canonical text if version 1.0 had one, for keys that must stay that version's."""
    token = _only_first_forms.set(True)
    try:
        return canonical(value)
    except (NoCanonicalForm, RecursionError):
        return None
    finally:
        _only_first_forms.reset(token)


def joined(values: Iterable[Any]) -> str:
    return ",".join(map(canonical, values))


def digest(text: str) -> str:
    return hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=16).hexdigest()


def is_constant(value: Any) -> bool:
    """Whether it has a canonical form that cannot change."""
    if type(value) in (tuple, frozenset):
        return all(map(is_constant, value))
    kind = real_class(type(value))
    return kind in _FORMS and kind not in (list, dict, set, bytearray)


def module_name(name: str, namespace: Mapping[str, Any]) -> str:
    """Every program has a `__main__`, which its spawned children know as `__mp_main__`."""
    if name not in ("__main__", "__mp_main__"):
        return name
    spec = namespace.get("__spec__")
    if spec and spec.name != "__main__":
        return str(spec.name)
    path = namespace.get("__file__")
    return _real_path(path) if path and not path.startswith("<") else "__main__"


def importable_name(value: Any) -> str | None:
    """The name of a class or function, if that name leads to it."""
    found: Any = sys.modules.get(getattr(value, "__module__", None) or "")
    for part in value.__qualname__.split("."):
        found = getattr(found, part, None)
    return full_name(value) if found is value else None


def full_name(value: Any) -> str:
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
    elif type(zone) is ZoneInfo or _only_first_forms.get():
        raise NoCanonicalForm(f"a time zone of type {type_name(type(zone))}")
    else:  # pytz, dateutil and pydantic name the zone in its repr.
        has_repr = type(zone).__repr__ is not object.__repr__
        name = f"{full_name(type(zone))} {repr(zone) if has_repr else value.tzname()}"
    return f"{real_class(type(value)).__name__}({value.isoformat()},{value.fold},{canonical(name)})"


def _other(value: Any) -> str:
    kind = type(value)
    if (real := real_class(kind)) is not kind:
        return _FORMS[real](value)
    if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
        if not (name := importable_name(value)):
            raise NoCanonicalForm(f"{value.__qualname__}, which cannot be imported by that name")
        if isinstance(value, type):
            _remember(CLASSES, value, f"<{_str(name)}>")
        return f"<{_str(name)}>"
    if isinstance(value, enum.Enum):
        # Flags that are combined may have no name.
        return _record(value, {"": "value" if isinstance(value, enum.Flag) else "name"}, False)
    if isinstance(value, PurePath) and kind.__module__.partition(".")[0] == "pathlib":
        return f"{kind.__name__}({_str(str(value))})"
    if isinstance(value, tuple) and hasattr(kind, "_fields") and _holds_only(value, ()):
        return f"<{_str(full_name(kind))}>{_dict(dict(zip(kind._fields, value, strict=True)))}"
    if (names := _dataclass_fields(kind)) and _holds_only(value, names):
        return _record(value, {name: name for name in names}, hasattr(value, "__dict__"))
    if _only_first_forms.get():
        raise NoCanonicalForm
    return f"<{_str(full_name(kind))}>({canonical(_state(value))})"


def _record(value: object, attributes: dict[str, str], checks_dict: bool) -> str:
    """`attributes` gives the attribute for each field."""
    kind = type(value)
    head = f"<{_str(full_name(kind))}>"
    first, *rest = fields = sorted(attributes, key=_str)
    labels = f"{head}{{{_str(first)}:", *(f",{_str(field)}:" for field in rest)
    _remember(
        RECORDS, kind, Record(labels, tuple(map(attributes.__getitem__, fields)), checks_dict)
    )
    return head + _dict({field: getattr(value, name) for field, name in attributes.items()})


def _remember(known: dict[type, Any], kind: type, what: object) -> None:
    if len(known) >= _MAX_KNOWN_CLASSES:
        known.clear()
    with contextlib.suppress(TypeError):  # Its metaclass has no hash.
        known[kind] = what


def _state(value: Any) -> object:
    """Of an object that the codec stores, an array of objects, or one of pandas's."""
    kind = type(value)
    if kind is memoryview:
        return value.format, value.shape, _bytes_digest(value.tobytes())
    if (parts := pandas_parts(value)) is not None:
        return parts
    what = kind_of(kind)
    if what is None:
        raise NoCanonicalForm(f"an object of type {type_name(kind)}")
    if what == "ndarray" and value.dtype.kind in "OT":  # Objects, and strings of any length.
        return value.dtype.kind, value.shape, value.tolist()
    try:
        state = state_of(value)
    except TypeError:
        raise NoCanonicalForm(f"a {type_name(kind)} that holds more than a key can show") from None
    return (*state[:-1], _bytes_digest(state[-1])) if what == "ndarray" else state


def _bytes_digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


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
    Real.DateTime: _moment,
    time: _moment,
    Real.Date: lambda v: f"date({v})",
    timedelta: lambda v: f"timedelta({v.days},{v.seconds},{v.microseconds})",
    # The case of the exponent's letter depends on the thread's decimal context.
    Decimal: lambda v: f"Decimal({str(v).upper()})",
    UUID: lambda v: f"UUID({v})",
}
