"""Everyday objects come back equal and of the same type, without pickle; the rest is refused."""

import dataclasses
import enum
import subprocess
import sys
from collections import OrderedDict, defaultdict, deque, namedtuple
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from pathlib import PurePosixPath

import dateutil.tz
import msgpack
import numpy
import pydantic
import pytest
import pytz
from hypothesis import given, settings
from hypothesis import strategies as st
from object_samples import (
    OBJECTS,
    Access,
    Bits,
    Box,
    Colour,
    Derived,
    Frozen,
    HalfSlotted,
    Markup,
    Model,
    Pair,
    Row,
    deeply,
)
from places import SUPPORT

from shmcache import EntryTooLarge
from shmcache.codec import MAX_DEPTH, pack, reader, unpack

LIMIT = 1 << 20

KEYS = st.recursive(
    st.none()
    | st.integers()
    | st.text(max_size=4)
    | st.uuids()
    | st.sampled_from([*Colour, *map(Access, range(8)), Markup("<"), PurePosixPath("a")])
    | st.integers(0, 2**70).map(Bits),
    lambda keys: st.builds(Pair, keys, keys) | st.builds(Frozen, item=keys) | st.frozensets(keys),
    max_leaves=3,
)
WRAPPERS = {
    "dataclass": Box,
    "slots": lambda item: HalfSlotted(item, 0),
    "named tuple": Pair,
    "OrderedDict": lambda item: OrderedDict(key=item),
    "defaultdict": lambda item: defaultdict(int, key=item),
    "deque": lambda item: deque([item], 5),
    "model": lambda item: Model(item=item),
    "extra field": lambda item: Model(other=item),
}
VALUES = st.recursive(
    KEYS | st.complex_numbers() | st.sampled_from(list(OBJECTS.values())),
    lambda values: (
        st.builds(lambda wrap, item: wrap(item), st.sampled_from(list(WRAPPERS.values())), values)
        | st.lists(values, max_size=3)
        | st.dictionaries(KEYS, values, max_size=3).map(OrderedDict)
    ),
    max_leaves=5,
)


@pytest.mark.parametrize("sample", OBJECTS)
def test_an_object_comes_back_the_same_wherever_it_stands(cache, sample):
    value = OBJECTS[sample]
    alone = value if type(value) is list else []
    for stored in (*alone, value, {"k": (value, value)}, Box(value)):
        cache.set("k", stored)
        assert deeply(cache.get("k")) == deeply(stored)
        assert cache.check() == []


def test_generated_objects_come_back_the_same_and_fit_a_limit_of_their_size():
    @settings(derandomize=True, database=None, deadline=None, max_examples=60)
    @given(VALUES)
    def check(value):
        data = pack(value, LIMIT)
        assert deeply(unpack(data)) == deeply(value)
        assert repr(reader.read(data))
        assert pack(value, len(data)) == data
        with pytest.raises(EntryTooLarge):
            pack(value, len(data) - 1)

    check()


def test_another_interpreter_reads_them_and_needs_no_numpy_or_pydantic_until_then(cache):
    cache.set_many({"all": OBJECTS, "plain": deque([1j]), "array": numpy.arange(3)})
    program = f"""
import sys, shmcache
cache = shmcache.Cache.attach({cache.name!r})
cache["plain"] = cache["plain"]
assert not {{"numpy", "pydantic"}} & set(sys.modules)
assert cache["array"].tolist() == [0, 1, 2]
assert cache.get("all") is None and "object_samples" not in sys.modules
sys.path.append({str(SUPPORT)!r})
from object_samples import OBJECTS, deeply
assert deeply(cache["all"]) == deeply(OBJECTS)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def described(code, kind, name, fields=(), traits=(), module="object_samples"):
    return msgpack.ExtType(code, msgpack.packb([kind, module, name, fields, traits, []]))


@pytest.mark.parametrize(
    ("value", "stored"),
    [
        (
            Box(Box(1)),
            [described(11, "dataclass", "Box", ["item"]), [msgpack.ExtType(12, b"\0"), 1]],
        ),
        (
            Derived(2, 3),
            [
                described(11, "dataclass", "Derived", ["width", "never_set"]),
                *(2, msgpack.ExtType(15, b""), {"scaled": 6}),
            ],
        ),
        (Row(1, "a"), [described(11, "namedtuple", "Row", ["id", "name"]), 1, "a"]),
        ([Colour.RED] * 2, [described(13, "enum", "Colour", ["RED"]), msgpack.ExtType(14, b"\0")]),
        (Access(5), described(13, "flag", "Access", ["READ", "RUN"], ["5"])),
        (deque([1]), [described(11, "deque", "deque", module="collections"), [1], -1]),
        (2j, msgpack.ExtType(16, bytes(8) + b"\x40" + bytes(7))),
        (
            numpy.array([1, 2], ">u2"),
            [
                described(11, "ndarray", "ndarray", module="numpy"),
                *(">u2", [msgpack.ExtType(0, b""), 2], False, msgpack.ExtType(17, b"\0\0\1\0\2")),
            ],
        ),
    ],
    ids=range(8),
)
def test_the_stored_form_never_changes(value, stored):
    assert msgpack.unpackb(pack(value, LIMIT)) == stored
    assert deeply(unpack(msgpack.packb(stored))) == deeply(value)


def test_what_comes_back_works_as_the_original_did():
    derived, model, groups = Derived(2, 3), Model(Count=1), defaultdict(list)
    handle = derived.handle
    derived, model, groups, colour = unpack(pack((derived, model, groups, Colour.MIXED), LIMIT))
    assert derived.handle is not handle and not hasattr(derived, "never_set")
    model.item = 2
    assert model.model_dump(exclude_unset=True) == {"item": 2, "count": 1}
    assert groups["new"] == [] and colour is Colour.MIXED


def test_a_value_may_hold_more_classes_and_members_than_it_can_number():
    value = [*map(Bits, range(300)), Box(1)] * 2
    data = pack(value, LIMIT)
    assert deeply(unpack(data)) == deeply(value)
    assert repr(reader.read(data)[-2:]) == "[Bits.LOW|HIGH, Box(item=1)]"


class Moment(pydantic.BaseModel):
    at: datetime | time


ZONED = [
    datetime(2024, 1, 1, tzinfo=pytz.utc),
    *(
        pytz.timezone("Europe/Paris").localize(datetime(2023, 10, 29, 2, 30), is_dst=is_dst)
        for is_dst in (True, False)
    ),
    *(
        datetime(2023, 11, 5, 1, 30, fold=fold, tzinfo=zone)
        for zone in [dateutil.tz.tzstr("EST5EDT,M3.2.0,M11.1.0")]
        for fold in (0, 1)
    ),
    datetime.min.replace(tzinfo=dateutil.tz.tzoffset("odd", timedelta(hours=3, microseconds=1))),
    time(1, tzinfo=dateutil.tz.tzutc()),
    *(Moment(at=text).at for text in ("2026-03-01T10:00Z", "2026-03-01T10:00-03:30", "10:00Z")),
]


def test_another_librarys_zone_comes_back_as_its_offset_at_that_moment(cache):
    cache.set("k", ZONED)
    standard = [value.replace(tzinfo=timezone(value.utcoffset())) for value in ZONED]
    assert repr(cache.get("k")) == repr(standard)
    assert pack(ZONED, LIMIT) == pack(standard, LIMIT)
    assert cache.get("k")[0].tzinfo is UTC


def test_a_zone_that_fails_or_gives_no_offset_is_an_error():
    class Broken(tzinfo):
        def utcoffset(self, moment):
            raise LookupError("no rules")

    with pytest.raises(LookupError, match="no rules"):
        pack(datetime(2024, 1, 1, tzinfo=Broken()), LIMIT)
    with pytest.raises(TypeError, match="gives no offset"):
        pack(time(tzinfo=pytz.timezone("Europe/Paris")), LIMIT)


class Tagged(str):
    pass


class Counted(list):
    __slots__ = ("count",)


@dataclasses.dataclass
class Failure(Exception):
    code: int


@dataclasses.dataclass
class Scratch:
    path: str

    def __del__(self):
        pass


class Open(enum.Enum):
    KNOWN = 1

    @classmethod
    def _missing_(cls, value):
        member = object.__new__(cls)
        member._name_, member._value_ = "KNOWN", value
        return member


def tagged():
    value = Tagged("a")
    value.language = "en"
    return value


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (tagged, "Tagged that has attributes of its own"),
        (Counted, "Counted, a subclass of list"),
        (lambda: Failure(1), "type .*Failure"),
        (lambda: Scratch("a"), "Scratch, since every copy would run its __del__"),
        (lambda: Open(2), "not one of the members"),
        (lambda: dataclasses.make_dataclass("Local", ["x"])(1), "Local.*top level of a module"),
        (lambda: namedtuple("Box", "item", module="object_samples")(1), "top level of a module"),
        (lambda: defaultdict(Box), "factory is .*Box"),
        (lambda: Model(item=object()), "type object"),
        (lambda: numpy.array([1], object), "dtype object"),
        (lambda: numpy.zeros(1, [("a", [("b", "O")])]), "dtype object"),
        (lambda: numpy.array(["a"], "T"), "dtype StringDType"),
        (lambda: numpy.ma.array([1], mask=[True]), "MaskedArray"),
    ],
)
def test_what_would_not_come_back_the_same_is_refused_with_the_reason(cache, make, reason):
    cache.set("k", "old")
    with pytest.raises(TypeError, match=reason):
        cache.set("k", [Box(make())])
    assert cache.get("k") == "old"


@pytest.mark.parametrize("kind", WRAPPERS)
def test_objects_have_the_limits_of_containers(kind):
    wrap, value, deepest = WRAPPERS[kind], numpy.zeros(1), None
    with pytest.raises(ValueError, match=f"more than {MAX_DEPTH} deep"):
        for _ in range(MAX_DEPTH):
            value = wrap(value)
            deepest = pack(value, LIMIT)
    assert pack(unpack(deepest), LIMIT) == deepest

    looped = []
    looped.append(wrap(looped))
    with pytest.raises(ValueError, match="contains itself"):
        pack(looped, LIMIT)

    doubled = 0
    for _ in range(50):
        doubled = wrap([doubled, doubled])
    with pytest.raises(EntryTooLarge):
        pack(doubled, 10_000)
