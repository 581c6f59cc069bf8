"""Deadlines: how they are given, kept and enforced."""

import math
import time
from datetime import timedelta

import pytest
from accounting import HOUR, assert_sound, expire

from shmcache import Cache

# Each stores "new", or rewrites "old", and returns that key.
WRITES = {
    "set": lambda cache, **ttl: (cache.set("new", 1, **ttl), "new"),
    "add": lambda cache, **ttl: (cache.add("new", 1, **ttl), "new"),
    "replace": lambda cache, **ttl: (cache.replace("old", 1, **ttl), "old"),
    "get_or_set": lambda cache, **ttl: (cache.get_or_set("new", 1, **ttl), "new"),
    "swap": lambda cache, **ttl: (cache.swap("old", 1, **ttl), "old"),
    "incr": lambda cache, **ttl: (cache.incr("new", **ttl), "new"),
    "decr": lambda cache, **ttl: (cache.decr("new", **ttl), "new"),
    "transform": lambda cache, **ttl: (cache.transform("new", str, 1, **ttl), "new"),
    "set_many": lambda cache, **ttl: (cache.set_many({"new": 1}, **ttl), "new"),
}


def about(seconds):
    return pytest.approx(seconds, abs=60)


@pytest.mark.parametrize("write", WRITES)
def test_every_write_takes_a_ttl_or_the_default(new_cache, write):
    cache = new_cache(default_ttl=HOUR)
    for given, expected in [
        ({}, about(HOUR)),
        ({"ttl": ...}, about(HOUR)),
        ({"ttl": None}, None),
        ({"ttl": 2 * HOUR}, about(2 * HOUR)),
        ({"ttl": 9000.5}, about(9000)),
        ({"ttl": timedelta(days=2)}, about(48 * HOUR)),
    ]:
        cache.clear()
        cache.set("old", 0, 500)
        _, key = WRITES[write](cache, **given)
        assert cache.ttl(key) == expected


def test_the_dict_protocol_uses_the_default(new_cache):
    cache = new_cache(default_ttl=timedelta(hours=1))
    cache["a"] = 1
    cache.setdefault("b", 1)
    cache.update(c=1)
    assert [cache.ttl(key) for key in "abc"] == [about(HOUR)] * 3


def test_the_default_belongs_to_the_handle(new_cache):
    cache = new_cache(default_ttl=HOUR)
    cache["key"] = 1
    with Cache.attach(cache.name) as other:
        other["key"] = 2
    assert cache.ttl("key") is None


@pytest.mark.parametrize("write", [*WRITES, "touch"])
def test_a_bad_ttl_is_refused_and_changes_nothing(cache, write):
    call = WRITES.get(write, lambda cache, ttl: cache.touch("old", ttl))
    cache["old"] = 0
    for ttl in (0, 0.0, -1, -(10**30), math.nan, math.inf, timedelta(0), timedelta(seconds=-1)):
        with pytest.raises(ValueError, match="None"):
            call(cache, ttl=ttl)
    for ttl in (b"60", [60], True):
        with pytest.raises(TypeError, match="ttl"):
            call(cache, ttl=ttl)
    assert dict(cache.items()) == {"old": 0}
    assert cache.ttl("old") is None


def test_a_ttl_under_a_millisecond_still_expires(cache):
    cache.set("key", 1, 1e-9)
    time.sleep(0.012)
    assert "key" not in cache


def test_a_ttl_may_be_up_to_a_thousand_years(cache):
    cache.set("key", 1, timedelta(days=365_000))
    for ttl in (10**11, 10**18, 10**30, 1e300, timedelta.max):
        with pytest.raises(ValueError, match="None"):
            cache.set("key", 2, ttl)
    assert cache.ttl("key") == about(365_000 * 24 * HOUR)


def test_a_deadline_is_kept_to_the_millisecond(cache):
    before = time.time()
    cache.set("key", 1, 100.123)
    after = time.time()
    assert before - 0.002 <= cache.get_entry("key").expires_at - 100.123 <= after + 0.002


@pytest.mark.parametrize("call", ["get", "peek", "__contains__", "get_entry"])
def test_an_entry_is_served_until_its_deadline_and_no_longer(cache, call):
    earliest = time.time() + 0.03
    cache.set("key", 1, 0.03)
    latest = time.time() + 0.03
    while True:
        asked_at = time.time()
        if not getattr(cache, call)("key"):
            break
        assert asked_at <= latest + 0.010
    assert time.time() >= earliest - 0.002


@pytest.mark.parametrize(
    ("call", "arguments", "expected"),
    [
        ("get", [], None),
        ("peek", [], None),
        ("__contains__", [], False),
        ("get_entry", [], None),
        ("get_into", [bytearray(8)], None),
        ("delete", [], False),
        ("pop", ["default"], "default"),
        ("add", [1], True),
        ("replace", [1], False),
        ("get_or_set", [1], 1),
        ("swap", [1], None),
        ("incr", [], 1),
        ("transform", [str, 1], "1"),
        ("touch", [HOUR], False),
        ("__getitem__", [], KeyError),
        ("__delitem__", [], KeyError),
        ("ttl", [], KeyError),
        ("key_hits", [], KeyError),
        ("rename", ["other"], KeyError),
        ("copy", ["other"], KeyError),
    ],
)
def test_an_expired_entry_is_absent(new_cache, call, arguments, expected):
    cache = new_cache("256KB", track_key_hits=True)
    cache["key"] = 41
    expire(cache, "key")
    if expected is KeyError:
        with pytest.raises(KeyError):
            getattr(cache, call)("key", *arguments)
    else:
        assert getattr(cache, call)("key", *arguments) == expected
    cache.purge_expired()
    assert cache.stats().expirations == 1
    assert_sound(cache)


def test_iterators_and_batches_skip_expired_entries(cache):
    cache.update(live=1, expired=2)
    expire(cache, "expired")
    assert (list(cache), list(cache.values()), list(cache.items())) == (
        ["live"],
        [1],
        [("live", 1)],
    )
    assert cache.get_many(["live", "expired"]) == {"live": 1}


def test_an_iterator_skips_what_expires_while_it_waits(cache):
    cache.set_many(dict.fromkeys(range(20), 0), 0.1)
    items = cache.items()
    next(items, None)
    time.sleep(0.115)
    assert list(items) == []


def test_touch_moves_or_removes_the_deadline_and_nothing_else(cache):
    cache["key"] = "value"
    created_at = cache.get_entry("key").created_at
    assert cache.touch("key", HOUR) is True
    assert cache.ttl("key") == about(HOUR)
    assert cache.touch("key", None) is True
    assert cache.ttl("key") is None
    assert (cache["key"], cache.get_entry("key").created_at) == ("value", created_at)
    assert cache.touch("absent", HOUR) is False


@pytest.mark.parametrize("ttl", [None, HOUR])
def test_counting_and_transforming_keep_the_deadline(new_cache, ttl):
    cache = new_cache(default_ttl=500)
    cache.incr("key", ttl=ttl)
    expires_at = cache.get_entry("key").expires_at
    cache.incr("key")
    cache.incr("key", ttl=2 * HOUR)
    cache.decr("key", 0.5, ttl=None)
    cache.transform("key", str)
    assert (cache["key"], cache.get_entry("key").expires_at) == ("2.5", expires_at)


def test_transform_sets_the_deadline_if_given_one(cache):
    cache["key"] = 1
    cache.transform("key", str, ttl=HOUR)
    assert cache.ttl("key") == about(HOUR)
    cache.transform("key", str, ttl=None)
    assert cache.ttl("key") is None


def test_purge_removes_exactly_the_expired(new_cache):
    cache = new_cache(segments=4)
    for key in range(3000):
        cache.set(key, key, [None, HOUR, None][key % 3])
    expire(cache, *range(2, 3000, 3))
    assert len(cache) == 3000
    assert cache.purge_expired() == 1000
    assert cache.purge_expired() == 0
    assert sorted(cache) == [key for key in range(3000) if key % 3 != 2]
    expire(cache, 1)
    assert cache.purge_expired() == 1
    assert_sound(cache)
