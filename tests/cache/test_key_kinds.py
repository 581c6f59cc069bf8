"""Tuples, UUIDs and integer-like objects as keys."""

import collections
import enum
import math
import sys
import types
from datetime import UTC, date, datetime, timedelta, timezone
from uuid import UUID

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import in_child

import shmcache
from shmcache._native import original_key, stored_key

ID = UUID("12345678-1234-5678-1234-567812345678")
Point = collections.namedtuple("Point", "x y")
KEYS = [
    ID,
    UUID(int=0),
    UUID(int=2**128 - 1),
    ID.bytes,
    str(ID),
    (),
    ((),),
    (ID,),
    ("user", 1),
    ("user", "1"),
    ("user", b"1"),
    (("user",), 1),
    (None, 1.5, -1, 2**40, -(2**63), 2**63, -(7**99), math.inf),
    ("é\ud800", "x" * 500, *range(20)),
    (int, type(None), Point),
    date(2030, 5, 1),
    datetime(2030, 5, 1),
    datetime(2030, 5, 1, tzinfo=UTC),
    (date.min, date.max, datetime.min, datetime.max),
    stored_key(("user", 1)),
    stored_key(stored_key(("user", 1))),
    stored_key(())[:-1],
]


class Index:
    def __init__(self, number):
        self.number = number

    def __index__(self):
        return self.number


class Colour(enum.IntEnum):
    RED = 1


def test_each_is_a_key_of_its_own_and_iterates_as_it_went_in(cache, new_cache, tmp_path):
    entries = {key: number for number, key in enumerate(KEYS)}
    cache.set_many(entries)
    cache.resize("2MB")
    copy = new_cache()
    assert cache.save(tmp_path / "saved") == copy.load(tmp_path / "saved") == len(KEYS)
    for each in (cache, copy):
        assert dict(each.items()) == each.get_many(KEYS) == entries
        assert sorted(map(repr, each)) == sorted(map(repr, KEYS))
        assert each.check() == []
    assert cache.delete_many(KEYS) == len(KEYS)


@pytest.mark.parametrize(
    "equals",
    [
        [(1,), (1.0,), (True,), (Colour.RED,), (Index(1),)],
        [(0,), (0.0,), (-0.0,), (False,)],
        [(2**63,), (2.0**63,), (Index(2**63),)],
        [(-(2**63),), (-(2.0**63),)],
        [(1, 2), Point(1, 2)],
        [7, Index(7)],
        [datetime(2030, 5, 1, hour, tzinfo=timezone(timedelta(hours=hour))) for hour in (0, 9)],
    ],
    ids=lambda equals: repr(equals[0]),
)
def test_equal_keys_meet(cache, equals):
    assert [cache.incr(key) for key in equals] == list(range(1, len(equals) + 1))
    assert list(cache) == equals[:1]


_NEAR_LIMITS = st.builds(
    lambda kind, sign, power, step: kind(sign * 2**power + step),
    *map(st.sampled_from, [(int, float), (1, -1), (0, 7, 31, 53, 63, 64), (-1, 0, 1)]),
)
_ITEMS = st.recursive(
    st.one_of(
        *(st.none(), st.booleans(), st.floats(allow_nan=False), _NEAR_LIMITS, st.uuids()),
        *(st.text(max_size=40), st.binary(max_size=3), st.dates(), st.datetimes()),
    ),
    lambda items: st.lists(items, max_size=3).map(tuple),
    max_leaves=6,
)


@settings(max_examples=60, deadline=None)
@given(st.lists(st.tuples(_ITEMS), max_size=20))
def test_keys_meet_exactly_when_a_dicts_do(keys):
    assert len(set(map(stored_key, keys))) == len(set(keys))
    assert [original_key(stored_key(key)) for key in keys] == keys


def test_numpy_integers_are_ints(cache):
    numpy = pytest.importorskip("numpy")
    cache[numpy.int32(5)] = cache[numpy.uint8(5), numpy.float64(0.5)] = "found"
    assert cache[5] == cache[5, 0.5] == "found"


def test_a_prefix_matches_only_the_callers_own_bytes(cache):
    lookalike = stored_key(("user", 1))
    cache.set_many({("user", 1): 1, ID: 2, lookalike: 3})
    for prefix in (b"", lookalike[:1], lookalike[:8], lookalike):
        assert list(cache.keys(prefix)) == [lookalike]
        assert list(cache.items(prefix)) == [(lookalike, 3)]
    assert list(cache.keys(stored_key(lookalike)[:9])) == []
    assert (cache.delete_prefix(""), cache.delete_prefix(lookalike)) == (0, 1)
    assert cache.delete_prefix(b"") == 0
    assert set(cache) == {("user", 1), ID}


@pytest.mark.parametrize("key", [(), (1,), ("user", 1), ID])
def test_a_key_error_holds_the_whole_key(cache, key):
    calls = [cache.__getitem__, cache.__delitem__, cache.pop, cache.ttl]
    calls += [lambda key: cache.rename(key, "to"), lambda key: cache.incr(key, initial=None)]
    for call in calls:
        with pytest.raises(KeyError) as raised:
            call(key)
        assert raised.value.args == (key,)


def nested(depth):
    return (nested(depth - 1),) if depth else 1


class Caseless(tuple):
    def __eq__(self, other):
        return str(self).lower() == str(other).lower()


@pytest.mark.parametrize(
    ("key", "error", "message"),
    [
        ((1, [2]), TypeError, "not list"),
        (Caseless("a"), TypeError, "not Caseless"),
        ((type("Point", (), {}),), TypeError, "top of a module"),
        ((math.nan,), ValueError, "NaN"),
        (nested(101), ValueError, "100 deep"),
        (Index(2**63), ValueError, "2\\*\\*63"),
        (("x" * 40_000,) * 2, shmcache.EntryTooLarge, "65,535"),
        (("x" * 70_000,), shmcache.EntryTooLarge, "65,535"),
        ((None,) * 2**16, shmcache.EntryTooLarge, "65,535"),
    ],
    ids=range(9),
)
def test_what_cannot_be_a_key_is_refused(cache, key, error, message):
    with pytest.raises(error, match=message):
        cache.set(key, 1)
    assert len(cache) == 0


def test_a_class_that_is_not_imported_here_still_names_its_entry(cache):
    def write():
        module = sys.modules["elsewhere"] = types.ModuleType("elsewhere")
        exec("class Thing: pass", vars(module))
        cache[1, module.Thing] = "value"

    in_child(write)
    assert repr(list(cache.items())) == "[((1, ClassName('elsewhere:Thing')), 'value')]"


@pytest.mark.parametrize("tail", [b"", b"\xc1", b"\xc0", b"\x80", b"\x92\x01", b"\x91\xcc\x01"])
def test_bytes_that_no_key_packs_to_stay_bytes(tail):
    stored = stored_key(())[:-1] + tail
    assert original_key(stored) == stored


@pytest.mark.parametrize(("key", "computed"), [("hashkey", 4), ("typedkey", 6)])
def test_cachetools_caches_into_it(cache, key, computed):
    cachetools = pytest.importorskip("cachetools")
    calls = []

    @cachetools.cached(cache, key=getattr(cachetools.keys, key))
    def area(width, height=None):
        calls.append(width)
        return width * (height or width)

    def use():
        return [
            area(2, 3),
            area(2.0, 3),
            area(2, height=3),
            area(1, None),
            area(True, None),
            area(3),
        ]

    assert use() == use() == [6, 6, 6, 1, 1, 9]
    assert len(calls) == len(list(cache)) == computed


def test_loads_and_redis_take_them(cache, new_host):
    here, there = new_host(), new_host()
    for number, key in enumerate(KEYS):
        for store in (cache, here):
            assert store.get_or_load(key, lambda number=number: number) == number
    assert there.get_many(KEYS) == cache.get_many(KEYS) == {k: n for n, k in enumerate(KEYS)}
    assert there.delete_prefix(b"") == sum(type(key) is bytes for key in KEYS)
    here.set(7, "seven")
    assert (there.get(Index(7)), there.get(("user", True))) == ("seven", KEYS.index(("user", 1)))
