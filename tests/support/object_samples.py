"""Everyday objects of every kind, with their classes, and a comparison that looks inside them."""

import abc
import dataclasses
import enum
import functools
import http
import re
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar
from uuid import UUID

import numpy
import pydantic
from markupsafe import Markup

T = TypeVar("T")


@dataclasses.dataclass
class Box(Generic[T]):
    item: T

    @dataclasses.dataclass
    class Lid:
        pass


@dataclasses.dataclass(frozen=True, slots=True, kw_only=True, weakref_slot=True)
class Frozen:
    item: Any
    label: str = "none"


@dataclasses.dataclass(slots=True)
class Slotted:
    first: Any


@dataclasses.dataclass
class HalfSlotted(Slotted):
    second: Any


@dataclasses.dataclass
class Derived(abc.ABC):
    width: int
    scale: dataclasses.InitVar[int]
    never_set: int = dataclasses.field(init=False, repr=False, compare=False)
    unit: ClassVar[str] = "cm"

    def __post_init__(self, scale):
        self.scaled = self.width * scale

    @functools.cached_property
    def handle(self):
        return object()


@pydantic.dataclasses.dataclass
class Validated:
    number: int


class Pair(NamedTuple, Generic[T]):
    left: T
    right: Any = None


Row = namedtuple("row", "id name")


class NamedRow(Row):
    __slots__ = ()


class Colour(enum.Enum):
    RED = "red"
    MIXED = [1, 2]  # noqa: RUF012
    CRIMSON = "red"


class Size(enum.StrEnum):
    SMALL = "s"


class Access(enum.Flag):
    READ = 1
    WRITE = 2
    RUN = 4
    EDIT = 3


class Bits(enum.IntFlag):
    LOW = 1
    HIGH = 2


class Model(pydantic.BaseModel, extra="allow"):
    item: Any = None
    count: int = pydantic.Field(0, alias="Count")
    _note: Any = pydantic.PrivateAttr("default")


class Tags(pydantic.RootModel[list[str]]):
    pass


class Page(pydantic.BaseModel, Generic[T]):
    items: list[T]


class Account(pydantic.BaseModel, frozen=True):
    home: pydantic.HttpUrl
    database: pydantic.PostgresDsn
    password: pydantic.SecretStr
    address: pydantic.IPvAnyAddress


class Origin(pydantic.BaseModel, url_preserve_empty_path=True):
    url: pydantic.AnyUrl


Wide = pydantic.create_model("Wide", **{f"field{number}": (int, 0) for number in range(70)})

BASE_VALUES = [
    *("é", b"b", 2**70, 1.5, 1j, Decimal("1.10"), bytearray(b"a"), [1], (1,), {1}, frozenset({1})),
    *({"a": 1}, OrderedDict(a=1), deque([1]), PurePosixPath("a/b"), IPv4Address("192.0.2.1")),
]


def _subclass(base):
    name = f"My{base.__name__}"
    return globals().setdefault(name, type(name, (base,), {}))


def _noted(model, note):
    model._note = note
    return model


def _reordered():
    value = OrderedDict(a=1, b=2, c=3)
    value.move_to_end("a")
    return value


NESTED_DTYPE = numpy.dtype(
    [("id", ">i4"), ("xy", "f8", (2,)), (("title", "more"), [("tag", "U3"), ("at", "M8[s]")])],
    align=True,
)
RECORDS = numpy.array([(1, (2, 3), ("é", 4)), (5, (6, 7), ("abc", 8))], NESTED_DTYPE)
CUBE = numpy.arange(24).reshape(2, 3, 4)

OBJECTS = {
    "dataclasses": [Box(1), Box[int](1), Box.Lid(), Box(Box([Box(None)])), Validated("3")],
    "slots": [Frozen(item=(1,)), Slotted(1), HalfSlotted(1, 2)],
    "other attributes": Derived(2, 3),
    "objects as keys": {Frozen(item=1): {Pair(1), Colour.RED}, Path("a"): Access.EDIT},
    "named tuples": [
        Pair(1),
        Pair[int](1, Pair(2)),
        Row(1, "a"),
        Decimal(1).as_tuple(),
        NamedRow(1, "a"),
    ],
    "enums": [*Colour, Colour.CRIMSON, Size.SMALL, http.HTTPStatus.OK],
    "flags": [*map(Access, range(8)), Bits(0), Bits(9), ~Bits.LOW, re.IGNORECASE | re.DOTALL],
    "models": [Model(), Model(Count=2), Model(item=Model(other=1)), Model.model_construct(item=1)],
    "private attributes": _noted(Model(), {1}),
    "root models": [Tags(["a"]), pydantic.RootModel[int](1)],
    "generic models": [Page(items=[1]), Page[int](items=[1]), Page[list[Model]](items=[[{}]])],
    "many fields": [Wide(field0=1, field62=1), Wide(field63=1), Wide(field69=1)],
    "pydantic's types": [
        Account(home="https://é.test", database="postgres://a,b/c", password="x", address="::1"),
        Origin(url="https://example.test"),
    ],
    "OrderedDict": [_reordered(), OrderedDict()],
    "defaultdict": [defaultdict(list, a=[1]), defaultdict(None, a=1), defaultdict(Counter)],
    "Counter": Counter(a=2, b=-1, c=0),
    "deque": [deque([1, (2,)]), deque("abc", 3), deque(maxlen=0)],
    "paths": [Path("/a/b.txt"), Path(), Path("\udcff"), PureWindowsPath(r"C:\a")],
    "addresses": [IPv4Address("192.0.2.1"), IPv6Address("fe80::1%3")],
    "complex": [1 + 2j, complex("-0-infj")],
    "Markup": Markup("<b>é</b>"),
    "subclasses": [_subclass(type(value))(value) for value in BASE_VALUES],
    "subclasses of times": [
        _subclass(datetime)(2024, 1, 2, 3, 4, 5, 6, UTC, fold=1),
        _subclass(date)(2024, 1, 2),
        _subclass(time)(1, 2, 3, 4, fold=1),
        _subclass(timedelta)(-1, 2, 3),
        _subclass(UUID)(int=5),
    ],
    "arrays": [numpy.arange(3).astype(code) for code in "? u1 >i2 f2 >f8 c8 U2 S2 m8[5s]".split()],  # noqa: SIM905
    "array layouts": [CUBE, CUBE.T, CUBE[::-1, ::2], CUBE.transpose(1, 0, 2), CUBE[0, 0, 0, ...]],
    "empty arrays": [numpy.zeros((0, 3)), numpy.zeros(2, []), numpy.broadcast_to(1, (2, 0))],
    "times in arrays": numpy.array(["2024-01-02", "NaT", "1900"], "M8[ns]")[::-1],
    "structured arrays": [RECORDS, RECORDS[["id", "more"]], RECORDS["xy"], RECORDS[1]],
    "numpy scalars": [
        *(numpy.dtype(code).type(1) for code in "?bQqefdFDSU"),
        *(numpy.datetime64("2024-01"), numpy.timedelta64(1, "h"), numpy.void(b"ab")),
        numpy.longdouble(1) / 3,
    ],
}


def deeply(value):
    """A form that is equal for two values only if all their types and state are too."""
    kind = type(value)
    if isinstance(value, numpy.ndarray | numpy.generic):
        fields = value.dtype.names
        items = [deeply(value[name]) for name in fields] if fields else repr(value.tolist())
        return kind, value.dtype, value.shape, items
    if isinstance(value, pydantic.BaseModel):
        state = value.__getstate__()
        return kind, deeply({**state, "__dict__": dict(sorted(state["__dict__"].items()))})
    if dataclasses.is_dataclass(value):
        names = {*(f.name for f in dataclasses.fields(value)), *getattr(value, "__dict__", ())}
        names -= {"__orig_class__"}
        return kind, [(name, deeply(getattr(value, name, ...))) for name in sorted(names)]
    if isinstance(value, dict):
        return kind, getattr(value, "default_factory", ...), list(map(deeply, value.items()))
    if isinstance(value, list | tuple | deque):
        return kind, getattr(value, "maxlen", ...), list(map(deeply, value))
    if isinstance(value, set | frozenset):
        return kind, sorted(repr(deeply(item)) for item in value)
    return kind, repr(value), value if value == value else "NaN"
