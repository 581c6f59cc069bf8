"""How large an entry may be by default, and the option max_entry_size."""

import pickle
import random
import re
import warnings

import pytest
from cli_support import succeeds

import shmcache
from shmcache import Cache, EntryTooLarge, OptionsWarning, layout

MIB = 2**20


def needed_size(error):
    return re.search(r'\bsize="(\w+)"', str(error))[1]


@pytest.mark.parametrize("track_key_hits", [False, True])
def test_an_entry_may_take_a_sixteenth_or_16_mib(track_key_hits):
    for size in [*range(16 * MIB, 1100 * MIB, MIB), *(1 << bits for bits in range(31, 41))]:
        geometry = layout.plan(size, track_key_hits=track_key_hits)
        assert geometry.max_entry_size > min(size // 16, 16 * MIB) + 1024
        assert geometry.segments >= 4


def test_no_size_takes_smaller_entries_than_with_a_segment_for_each_4_mib():
    for size in range(layout.MIN_SIZE, 600 * MIB, layout.MIN_SIZE):
        assert layout.plan(size).segments <= max(size // (4 * MIB), 1)


def test_a_default_cache_stores_a_sixteenth_of_its_size(name):
    with Cache(name) as cache:
        value = random.Random(1).randbytes(cache.size // 16)
        for key in range(30):
            cache[key] = value
            assert cache[key] == value


@pytest.mark.parametrize(("wanted", "segments"), [("1KB", 4), ("2MB", 2), (4 * MIB, 1)])
def test_the_option_picks_the_most_segments_that_will_do(new_cache, wanted, segments):
    cache = new_cache("16MB", max_entry_size=wanted)
    assert cache.segments == segments
    cache[""] = bytes(shmcache.units.parse_size(wanted))


def test_the_size_that_it_asks_for_is_enough_and_not_much_more():
    generator = random.Random(1)
    for _ in range(300):
        size = int(layout.MIN_SIZE * 2 ** generator.uniform(0, 10))
        options = {
            "segments": generator.choice([None, 1, 8]),
            "track_key_hits": generator.choice([False, True]),
            "max_entry_size": int(size * generator.uniform(0.34, 5)),
        }
        with pytest.raises(ValueError, match="max_entry_size") as caught:
            layout.plan(size, **options)
        needed = shmcache.units.parse_size(needed_size(caught.value))
        largest = layout.plan(needed, **options).max_entry_size
        assert options["max_entry_size"] <= largest < 1.2 * options["max_entry_size"] + MIB / 3


@pytest.mark.parametrize("wanted", [0, -1, "huge", 1.5, True, "2GB", "1MB"])
def test_a_bad_or_unreachable_limit_is_named_and_changes_nothing(name, cache, wanted):
    with pytest.raises((TypeError, ValueError), match="max_entry_size"):
        Cache(name, "1MB", max_entry_size=wanted)
    assert name not in shmcache.list_caches()
    cache["key"] = 1
    with pytest.raises((TypeError, ValueError), match="max_entry_size"):
        cache.resize(max_entry_size=wanted)
    assert (cache["key"], cache.size) == (1, MIB)


def test_a_live_region_keeps_its_geometry_and_warns_only_if_it_takes_less(new_cache):
    cache = new_cache("2MB", segments=4)
    with warnings.catch_warnings(action="error"):
        Cache(cache.name, max_entry_size="100KB").close()
    with pytest.warns(OptionsWarning, match=r"resize\(.*max_entry_size=307200"):
        Cache(cache.name, max_entry_size="300KB").close()
    assert cache.segments == 4


def test_the_choice_outlasts_a_resize_a_destroy_and_pickling(new_cache):
    cache = new_cache("8MB", max_entry_size="2MB")
    pickled = pickle.dumps(cache)
    with Cache.attach(cache.name) as other:
        other.resize("16MB")
        assert cache.segments == 2
        with pytest.raises(ValueError, match="lower max_entry_size"):
            other.resize("4MB")
        other.destroy()
    assert (cache.size, cache.segments) == (16 * MIB, 2)
    shmcache.destroy(cache.name)
    with pickle.loads(pickled) as again:
        assert (again.size, again.segments) == (8 * MIB, 1)


def test_segments_and_max_entry_size_replace_each_other_in_a_resize(new_cache):
    cache = new_cache("2MB", segments=8)
    cache["key"] = "value"
    cache.resize(max_entry_size="500KB")
    assert (cache.size, cache.segments) == (2 * MIB, 1)
    cache.resize(segments=4)
    cache.resize("1MB")
    assert (cache.segments, cache["key"]) == (4, "value")


@pytest.mark.parametrize("options", [{}, {"segments": 8}, {"max_entries": 30_000}], ids=str)
@pytest.mark.parametrize("excess", [1.001, 3, 9])
def test_the_error_names_a_max_entry_size_that_works(new_cache, options, excess):
    cache = new_cache(**options)
    cache.set_many(dict.fromkeys(range(12_000)))
    value = bytes(int(cache.max_entry_size * excess))
    with pytest.raises(EntryTooLarge) as caught:
        cache["key"] = value
    cache.resize(**dict(re.findall(r'(\w*size)="(\w+)"', str(caught.value))))
    cache["key"] = value
    assert cache["key"] == value


@pytest.mark.parametrize("value", [bytes(MIB), "é" * MIB, [0] * MIB, {"k": bytes(MIB)}], ids=type)
def test_the_error_names_the_option_for_any_kind_of_value(cache, value):
    with pytest.raises(EntryTooLarge, match="max_entry_size"):
        cache["key"] = value


def test_the_command_line_takes_the_option(name):
    assert "1 segment" in succeeds("create", name, "--size", "8MB", "--max-entry-size", "2MB")
    assert "2 segments" in succeeds("resize", name, "8MB", "--max-entry-size", "1MB")
