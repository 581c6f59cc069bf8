"""The cachelib and Flask-Caching backend, beyond what their own suites cover."""

import json
import pickle
from datetime import timedelta
from fractions import Fraction

import flask
import flask_caching
import pytest
from cachelib.serializers import JSONSerializer
from processes import in_child, race

from shmcache import Cache
from shmcache.integrations.flask import ShmCache

TOO_LARGE = bytes(1 << 20)


@pytest.fixture
def backend(name):
    return ShmCache(name, size="1MB")


def extension(**config):
    config["CACHE_TYPE"] = "shmcache.integrations.flask.ShmCache"
    return flask_caching.Cache(flask.Flask(__name__), config=config)


def ttl_of(name, key):
    with Cache.attach(name) as cache:
        return cache.ttl(key)


def test_another_process_reads_any_picklable_value(backend, name):
    assert backend.set("third", Fraction(1, 3)) is True
    assert in_child(lambda: ShmCache(name).get("third")) == Fraction(1, 3)


def test_flask_cachings_settings_reach_the_cache(name):
    cache = extension(
        CACHE_OPTIONS={"name": name, "size": "2MB"},
        CACHE_KEY_PREFIX="site:",
        CACHE_DEFAULT_TIMEOUT=1000,
    )
    cache.set("key", 1)
    assert 900 < ttl_of(name, "site:key") <= 1000
    assert Cache.attach(name).size == 2 << 20
    assert extension(CACHE_ARGS=[name], CACHE_KEY_PREFIX="site:").get("key") == 1
    assert extension(CACHE_ARGS=[name]).get("key") is None


def test_bad_settings_are_refused_at_once(name):
    with pytest.raises(ValueError, match="needs a name, such as CACHE_OPTIONS"):
        extension()
    with pytest.raises(TypeError, match="unknown option 'threshold'; the options are size, "):
        ShmCache(name, threshold=500)
    with pytest.raises(TypeError, match="key_prefix must be a str"):
        ShmCache(name, key_prefix=b"site:")
    with pytest.raises(ValueError, match="serializer must be"):
        ShmCache(name, serializer="yaml")


def test_unlink_removes_only_the_keys_it_is_given(name):
    cache = extension(CACHE_OPTIONS={"name": name, "size": "1MB"})
    cache.set_many({"a": 1, "b": 2})
    assert cache.unlink("a") == ["a"]
    assert cache.unlink() == []
    assert list(Cache.attach(name)) == ["flask_cache_b"]


def test_memoized_results_are_shared_and_deleted_across_processes(name):
    cache = extension(CACHE_OPTIONS={"name": name, "size": "1MB"})

    @cache.memoize()
    def serial(argument):
        return cache.cache.inc("calls")

    assert in_child(serial, "a") == serial("a") == 1
    in_child(cache.delete_memoized, serial)
    assert serial("a") == 2


def test_timeout_zero_is_never_and_a_negative_one_is_at_once(name):
    backend = ShmCache(name, timedelta(hours=1), size="1MB")
    backend.set("default", 1)
    backend.set("never", 1, 0)
    backend.add("given", 1, timedelta(minutes=2))
    assert 3500 < ttl_of(name, "default") <= 3600
    assert ttl_of(name, "never") is None
    assert 60 < ttl_of(name, "given") <= 120
    assert backend.set("never", 2, -1)
    assert not backend.has("never")
    ShmCache(name, default_timeout=0).set("default", 1)
    assert ttl_of(name, "default") is None


def test_a_refused_write_is_false_and_drops_the_old_value(backend):
    backend.set_many({"a": "old", "b": "old", "c": "old"})
    assert backend.set("a", TOO_LARGE) is False
    assert backend.set_many({"b": TOO_LARGE, "d": "new"}) == ["d"]
    assert backend.add("c", TOO_LARGE) is False
    assert backend.get_many(*"abcd") == [None, None, "old", "new"]


def test_inc_is_none_when_a_full_cache_refuses_the_counter(name):
    backend = ShmCache(name, size="256KB", policy="noeviction")
    refused = next(key for key in map(str, range(100_000)) if backend.inc(key) is None)
    assert not backend.has(refused)
    assert backend.inc("0") == 2


def test_an_unpicklable_value_raises(backend):
    class Unpicklable:
        def __reduce__(self):
            raise pickle.PicklingError

    with pytest.raises(pickle.PickleError):
        backend.set("key", Unpicklable())


@pytest.mark.parametrize("options", [{}, {"serializer": json}], ids=["pickle", "json"])
def test_inc_is_atomic_from_an_absent_key(name, options):
    backend = ShmCache(name, size="1MB", **options)
    counts = race(4, lambda index: [backend.inc("count") for _ in range(500)])
    assert sorted(number for numbers in counts for number in numbers) == list(range(1, 2001))
    assert 200 < ttl_of(name, "count") <= 300


def test_inc_keeps_the_deadline_and_passes_64_bits(backend, name):
    backend.set("count", 1, 10_000)
    assert backend.inc("count", 2**70) == 2**70 + 1
    assert backend.dec("count", 2**70) == 1
    assert ttl_of(name, "count") > 9000
    assert backend.dec("new", 2**70) == backend.get("new") == -(2**70)


def test_a_chosen_serializer_is_used_and_nothing_is_unpickled(backend, name):
    backend.set("pickled", Fraction(1, 3))
    cache = extension(CACHE_ARGS=[name], CACHE_KEY_PREFIX="", CACHE_SERIALIZER=JSONSerializer)
    assert cache.get("pickled") is None
    assert cache.set("pair", (1, 2))
    assert cache.get("pair") == Cache.attach(name, serializer=json)["pair"] == [1, 2]
    assert cache.set("pair", Fraction(1, 3)) is False
    assert not cache.has("pair")


def test_a_subclass_may_name_its_serializer(name):
    class JsonCache(ShmCache):
        serializer = JSONSerializer()

    backend = JsonCache(name, size="1MB")
    backend.set("pair", (1, 2))
    assert backend.get("pair") == [1, 2]


def test_keys_of_any_length_stay_distinct(backend):
    values = {"k" * 70_000 + end: end for end in "ab"}
    assert backend.set_many(values) == list(values)
    assert backend.get_dict(*values) == values
