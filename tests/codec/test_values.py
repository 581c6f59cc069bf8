"""What `set` accepts comes back equal and of the same type; the rest is refused."""

import collections
import decimal
import importlib.resources
import inspect
import random
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from time import gmtime
from uuid import UUID
from zoneinfo import ZoneInfo

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from value_samples import PARIS, SAMPLES, exactly

from shmcache.codec import MAX_DEPTH, pack, unpack
from shmcache.errors import CorruptCache, EntryTooLarge, SerializerError
from shmcache.extensions import ENCODERS

LIMIT = 1 << 20

ZONES = st.sampled_from([None, UTC, PARIS, timezone(timedelta(minutes=-90), "odd")])
SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(st.characters(exclude_categories=())),
    st.binary(),
    st.datetimes(timezones=ZONES),
    st.dates(),
    st.times(timezones=ZONES),
    st.timedeltas(),
    st.decimals(allow_nan=False),
    st.uuids(),
)
KEYS = st.recursive(SCALARS, lambda k: st.lists(k).map(tuple) | st.frozensets(k), max_leaves=4)
VALUES = st.recursive(
    KEYS | st.binary().map(bytearray) | st.sets(KEYS, max_size=3),
    lambda v: st.lists(v) | st.lists(v).map(tuple) | st.dictionaries(KEYS, v, max_size=3),
    max_leaves=8,
)

WRAPPERS = {
    "list": lambda v: [v],
    "tuple": lambda v: (v,),
    "dict": lambda v: {"k": v},
    "frozenset": lambda v: frozenset([v]),
}


def nest(wrap, depth, value=0):
    for _ in range(depth):
        value = wrap(value)
    return value


def with_frames_left(frames, function):
    def descend(remaining):
        return descend(remaining - 1) if remaining else function()

    return descend(sys.getrecursionlimit() - len(inspect.stack(0)) - frames)


def peak_bytes_to_raise(error, function, *args):
    tracemalloc.start()
    try:
        with pytest.raises(error):
            function(*args)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def ext(code, data):
    return msgpack.packb(msgpack.ExtType(code, data))


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_value_comes_back_the_same_wherever_it_stands(cache, sample):
    value = SAMPLES[sample]
    for stored in (value, [value], (value,), {"k": [value]}, {0: value}, (value,) * 20):
        cache.set("k", stored)
        assert exactly(cache.get("k")) == exactly(stored)


def test_generated_values_come_back_the_same_and_fit_a_limit_of_their_size(cache):
    @settings(derandomize=True, database=None, deadline=None, max_examples=60)
    @given(VALUES)
    def check(value):
        cache.set("k", value)
        assert exactly(cache.get("k")) == exactly(value)
        data = pack(value, LIMIT)
        assert pack(value, len(data)) == data
        with pytest.raises(EntryTooLarge):
            pack(value, len(data) - 1)

    check()


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    st.one_of(
        st.integers(min_value=2**64) | st.integers(max_value=-(2**63) - 1),
        st.binary().map(bytearray),
        st.datetimes(timezones=ZONES) | st.dates() | st.times(timezones=ZONES) | st.timedeltas(),
        st.decimals() | st.uuids() | st.complex_numbers(),
    )
)
def test_c_writes_each_extension_as_its_python_encoder_does(value):
    code, encode = ENCODERS[type(value)]
    assert msgpack.unpackb(pack(value, LIMIT)) == msgpack.ExtType(code, encode(value))


@pytest.mark.parametrize(
    "value",
    [
        (*range(100), 2**70, 1.5, None, True),
        ("\ud800", *"abcdefghijklmnopqrstuvwxyz"),
        [b"x"] * 20 + [bytearray(b"x")],
        dict.fromkeys(range(300)),
        set(range(15)),
        tuple(range(65_535)),
        [bytearray(size) for size in (255, 256, 65_535, 65_536)],
        [sign * 2**bits + step for sign in (1, -1) for bits in (63, 64, 71) for step in (-1, 0)],
        -(10**20_000),
        nest(lambda v: [v, (v,), v], 4, ("x" * 300,)),
    ],
    ids=range(10),
)
def test_long_and_shared_values_come_back_the_same_and_fit_a_limit_of_their_size(value):
    data = pack(value, LIMIT)
    assert exactly(unpack(data)) == exactly(value)
    assert pack(value, len(data)) == data
    with pytest.raises(EntryTooLarge, match=f"{len(data) - 1:,} bytes"):
        pack(value, len(data) - 1)


@pytest.mark.parametrize(
    ("value", "encoding"),
    [
        ({"a": [1, None]}, "81 a161 92 01 c0"),
        ((1, 2), "93 c70000 01 02"),
        ({1}, "92 c70001 01"),
        (frozenset(), "91 c70002"),
        (2**64, "c70903 010000000000000000"),
        (bytearray(b"a"), "c70104 61"),
        (datetime(2024, 1, 2, 3, 4, 5, 6, fold=1), "c70c05 07e8 0102 030405 00000006 01"),
        (date(2024, 1, 2), "c70406 07e8 0102"),
        (time(3, tzinfo=UTC), "c70907 030000 00000000 00 00"),
        (
            time(tzinfo=timezone(timedelta.resolution)),
            "c71107 0000000000000000 01 0000000000000001",
        ),
        (
            time(tzinfo=timezone(timedelta(0), "Z")),
            "c71207 0000000000000000 02 0000000000000000 5a",
        ),
        (time(tzinfo=ZoneInfo("UTC")), "c70c07 0000000000000000 03 555443"),
        (timedelta(-1, 2, 3), "c70c08 ffffffff 00000002 00000003"),
        (Decimal("1.50"), "c70409 312e3530"),
        (UUID(int=1), "c7100a 00000000000000000000000000000001"),
    ],
)
def test_the_stored_bytes_never_change(value, encoding):
    assert pack(value, LIMIT) == bytes.fromhex(encoding)
    assert exactly(unpack(bytes.fromhex(encoding))) == exactly(value)


def test_a_memoryview_is_stored_as_bytes(cache):
    view = memoryview(b"abcdefgh")
    cache.set("k", [view, view[::2], view.cast("I")])
    assert exactly(cache.get("k")) == exactly([b"abcdefgh", b"aceg", b"abcdefgh"])


def test_decimals_ignore_the_callers_context():
    value = Decimal("1.23456789E+30")
    expected = pack(value, LIMIT)
    with decimal.localcontext(prec=2, capitals=0, traps=[]):
        assert pack(value, LIMIT) == expected
        assert unpack(expected).as_tuple() == value.as_tuple()
        with pytest.raises(CorruptCache):
            unpack(ext(9, b"junk"))


@pytest.mark.parametrize(
    "value",
    [
        object(),
        range(3),
        tuple,
        gmtime(0),
        collections.defaultdict(lambda: 0),
        collections.UserDict(),
        msgpack.Timestamp(0),
    ],
    ids=lambda value: type(value).__name__,
)
def test_another_type_is_refused_by_name_and_the_old_value_stays(cache, value):
    cache.set("k", "old")
    for stored in (value, {"k": [value]}, (*range(20), value)):
        with pytest.raises(TypeError, match=f'{type(value).__name__}.*serializer="pickle"'):
            cache.set("k", stored)
    assert cache.get("k") == "old"


def test_another_kind_of_zone_is_refused_by_name():
    class Local(tzinfo):
        pass

    for value in (datetime(2024, 1, 1, tzinfo=Local()), time(tzinfo=Local())):
        with pytest.raises(TypeError, match=r'Local.*serializer="pickle"'):
            pack(value, LIMIT)


@pytest.mark.parametrize("key", [None, "No/Where", "Europe/Paris", "../x"])
def test_a_zone_that_its_key_would_not_bring_back_is_refused(key):
    with importlib.resources.files("tzdata").joinpath("zoneinfo/Asia/Tokyo").open("rb") as file:
        zone = ZoneInfo.from_file(file, key=key)
    with pytest.raises(TypeError, match="ZoneInfo"):
        pack(datetime(2024, 1, 1, tzinfo=zone), LIMIT)


def test_an_uncached_zone_is_stored_by_its_key():
    value = datetime(2024, 1, 1, tzinfo=ZoneInfo.no_cache("Europe/Paris"))
    assert unpack(pack(value, LIMIT)).tzinfo is PARIS


@pytest.mark.parametrize("kind", WRAPPERS)
def test_the_deepest_value_works_from_a_deep_stack_and_one_deeper_is_refused(cache, kind):
    wrap = WRAPPERS[kind]
    value = nest(wrap, MAX_DEPTH)
    with_frames_left(40, lambda: cache.set("k", value))
    for too_deep in (wrap(value), nest(wrap, 2000)):
        with pytest.raises(ValueError, match=f"more than {MAX_DEPTH} deep"):
            cache.set("k", too_deep)
    assert with_frames_left(40, lambda: cache.get("k")) == value


def test_the_deepest_value_is_read_on_a_small_thread_stack():
    value = nest(WRAPPERS["tuple"], MAX_DEPTH, datetime(2024, 1, 1))
    previous = threading.stack_size(512 * 1024)
    try:
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(lambda: unpack(pack(value, LIMIT))).result() == value
    finally:
        threading.stack_size(previous)


def test_a_shared_container_counts_at_its_deepest_place():
    shared = nest(WRAPPERS["list"], MAX_DEPTH - 1, "x" * 1000)
    assert unpack(pack([shared, shared], LIMIT)) == [shared, shared]
    with pytest.raises(ValueError, match="deep"):
        pack([shared, [shared]], LIMIT)


def test_a_cycle_is_refused(cache):
    looped_list, looped_dict = [], {}
    looped_list.append((looped_list,))
    looped_dict["self"] = looped_dict
    for value in (looped_list, looped_dict):
        with pytest.raises(ValueError, match="contains itself"):
            cache.set("k", value)
    assert "k" not in cache


@pytest.mark.parametrize(
    "make",
    [
        lambda: nest(lambda v: [v, v], 100),
        lambda: nest(lambda v: (v, [v]), 100, ()),
        lambda: nest(lambda v: dict.fromkeys(range(100), v), 50),
        lambda: ["x" * 100_000] * 1000,
        lambda: [bytearray(100_000)] * 1000,
        lambda: [None] * (2 * LIMIT),
        lambda: ("x" * (16 * LIMIT),),
        lambda: bytearray(16 * LIMIT),
        lambda: [memoryview(bytes(16 * LIMIT))],
        lambda: 1 << (128 * LIMIT),
    ],
    ids=range(10),
)
def test_an_oversized_value_is_refused_in_bounded_memory(cache, make):
    value = make()
    assert peak_bytes_to_raise(EntryTooLarge, pack, value, LIMIT) < 4 * LIMIT
    with pytest.raises(EntryTooLarge):
        cache.set("k", value)


def test_threads_never_mix_values_nor_store_a_half_changed_container():
    shared = {"list": [], "set": set(), "dict": {}}

    def work(number):
        for step in range(300):
            item = (number, step)
            shared["list"].append(item)
            shared["set"].add(item)
            shared["dict"][item] = step
            mine, seen = unpack(pack((item, shared), LIMIT))
            assert mine == item
            assert item in seen["set"] and seen["dict"][item] == step
            shared["list"].remove(item)
            shared["set"].remove(item)
            del shared["dict"][item]

    previous = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(4)))
    finally:
        sys.setswitchinterval(previous)


DEEP_KEY = b"\x92\xc7\x00\x00" * 1010 + b"\x00"
DAMAGED = {
    "empty": b"",
    "reserved byte": b"\xc1",
    "extra byte": b"\x01\x01",
    "bad utf-8": b"\xa1\xff",
    "list as a key": b"\x81\x90\x01",
    "list in a set": b"\x92\xc7\x00\x01\x90",
    "marker alone": b"\xc7\x00\x00",
    "marker second": b"\x92\x01\xc7\x00\x00",
    "marker as a key": b"\x81\xc7\x00\x00\x01",
    "marker with a payload": b"\x91" + ext(0, b"x"),
    "endless nesting": b"\x91" * 100_000,
    "short date": ext(6, b"\x07"),
    "month 13": ext(6, b"\x07\xe8\x0d\x01"),
    "fold 2": ext(5, bytes.fromhex("07e8 0102 030405 00000006 02")),
    "huge timedelta": ext(8, b"\x7f" * 12),
    "huge offset": ext(7, bytes(8) + b"\x01" + b"\x7f" * 8),
    "unknown kind of zone": ext(7, bytes(8) + b"\x09"),
    "path as a zone": ext(7, bytes(8) + b"\x03../UTC"),
    "short uuid": ext(10, b"x"),
}


@pytest.mark.parametrize("damage", DAMAGED)
def test_damaged_bytes_are_reported(damage):
    with pytest.raises(CorruptCache, match="damaged"):
        unpack(DAMAGED[damage])


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="C code has its own recursion limit")
def test_keys_too_deep_to_compare_are_damage_only_if_set_would_refuse_them():
    with pytest.raises(CorruptCache, match="too deep"):
        unpack(b"\x93\xc7\x00\x01" + DEEP_KEY * 2)
    same_hash = pack({nest(WRAPPERS["tuple"], 200, number) for number in (-1, -2)}, LIMIT)
    with pytest.raises(RecursionError):
        with_frames_left(40, lambda: unpack(same_hash))


def test_arrays_that_claim_to_be_long_allocate_nothing():
    data = (b"\xdc\xff\xff" * 1000).ljust(70_000, b"\x00")
    assert peak_bytes_to_raise(CorruptCache, unpack, data) < LIMIT


def test_random_damage_gives_a_value_or_a_cache_error():
    rng = random.Random(1)
    encodings = [pack(value, LIMIT) for value in SAMPLES.values()]
    outcomes = set()
    for _ in range(10_000):
        data = bytearray(rng.choice(encodings))
        at = rng.randrange(len(data))
        data[at : at + rng.randrange(3)] = rng.randbytes(rng.randrange(3))
        try:
            unpack(bytes(data))
            outcomes.add(None)
        except (CorruptCache, SerializerError) as error:
            outcomes.add(type(error))
    assert outcomes == {None, CorruptCache, SerializerError}


def test_a_value_this_process_cannot_build_names_the_remedy():
    with pytest.raises(SerializerError, match=r"type 99.*upgrade shmcache"):
        unpack(ext(99, b""))
    with pytest.raises(SerializerError, match=r"Mars/Olympus.*tzdata"):
        unpack(ext(7, bytes(8) + b"\x03Mars/Olympus"))
