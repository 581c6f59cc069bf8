"""Each operation's result and errors, in one process."""

import array
import dataclasses
import math
import time

import pytest
from accounting import HOUR, assert_sound, expire

from shmcache import CacheClosed, EntryTooLarge

INT64_MAX = 2**63 - 1

KEY_CALLS = {
    "get": lambda cache, key: cache.get(key),
    "peek": lambda cache, key: cache.peek(key),
    "set": lambda cache, key: cache.set(key, 1),
    "delete": lambda cache, key: cache.delete(key),
    "getitem": lambda cache, key: cache[key],
    "setitem": lambda cache, key: cache.__setitem__(key, 1),
    "delitem": lambda cache, key: cache.__delitem__(key),
    "contains": lambda cache, key: key in cache,
    "pop": lambda cache, key: cache.pop(key, None),
    "setdefault": lambda cache, key: cache.setdefault(key, 1),
    "add": lambda cache, key: cache.add(key, 1),
    "replace": lambda cache, key: cache.replace(key, 1),
    "get_or_set": lambda cache, key: cache.get_or_set(key, 1),
    "swap": lambda cache, key: cache.swap(key, 1),
    "incr": lambda cache, key: cache.incr(key),
    "decr": lambda cache, key: cache.decr(key),
    "transform": lambda cache, key: cache.transform(key, str, 1),
    "touch": lambda cache, key: cache.touch(key, 1),
    "ttl": lambda cache, key: cache.ttl(key),
    "get_entry": lambda cache, key: cache.get_entry(key),
    "get_into": lambda cache, key: cache.get_into(key, bytearray(8)),
    "key_hits": lambda cache, key: cache.key_hits(key),
    "rename from": lambda cache, key: cache.rename(key, "other"),
    "rename to": lambda cache, key: cache.rename("present", key),
    "copy from": lambda cache, key: cache.copy(key, "other"),
    "copy to": lambda cache, key: cache.copy("present", key),
    "get_many": lambda cache, key: cache.get_many([key]),
    "set_many": lambda cache, key: cache.set_many({key: 1}),
    "delete_many": lambda cache, key: cache.delete_many([key]),
}
WHOLE_CALLS = {
    "len": len,
    "iter": list,
    "keys": lambda cache: list(cache.keys()),
    "values": lambda cache: list(cache.values()),
    "items": lambda cache: list(cache.items()),
    "delete_prefix": lambda cache: cache.delete_prefix("a"),
    "clear": lambda cache: cache.clear(),
    "purge_expired": lambda cache: cache.purge_expired(),
    "resize": lambda cache: cache.resize("2MB"),
    "stats": lambda cache: cache.stats(),
    "segment_stats": lambda cache: cache.segment_stats(),
    "reset_stats": lambda cache: cache.reset_stats(),
    "check": lambda cache: cache.check(),
}


class TestKeys:
    def test_text_bytes_and_numbers_are_different_keys(self, cache):
        keys = ["1", b"1", 1, "", b"", 0, bytes(8), "\0" * 8, "é", "é".encode()]
        cache.update((key, index) for index, key in enumerate(keys))
        assert dict(cache.items()) == {key: index for index, key in enumerate(keys)}

    @pytest.mark.parametrize(
        "key", [INT64_MAX, -INT64_MAX - 1, "k" * 65_535, b"k" * 65_535], ids=type
    )
    def test_a_key_at_the_limit_works(self, new_cache, key):
        cache = new_cache(segments=1)
        cache[key] = "value"
        assert list(cache.items()) == [(key, "value")]

    @pytest.mark.parametrize("key", ["k" * 65_536, b"k" * 65_536, "é" * 32_768], ids=len)
    def test_a_longer_key_is_refused(self, new_cache, key):
        cache = new_cache(segments=1)
        with pytest.raises(EntryTooLarge, match=r"65,?535"):
            cache[key] = 1
        assert len(cache) == 0

    @pytest.mark.parametrize("key", [INT64_MAX + 1, -INT64_MAX - 2])
    def test_an_integer_key_past_64_bits_is_refused(self, cache, key):
        with pytest.raises(ValueError, match=r"2\*\*63"):
            cache[key] = 1

    @pytest.mark.parametrize("call", KEY_CALLS)
    def test_every_call_refuses_other_types_of_key(self, new_cache, call):
        cache = new_cache("256KB", track_key_hits=True)
        cache["present"] = 1
        for key in (None, True, 1.0, ["a"]):
            with pytest.raises(TypeError, match=type(key).__name__):
                KEY_CALLS[call](cache, key)
        assert dict(cache.items()) == {"present": 1}


class TestBasics:
    def test_set_get_and_delete(self, cache):
        assert cache.get("key") is None
        assert cache.get("key", 5) == cache.peek("key", 5) == 5
        assert cache.set("key", "value") is None
        assert cache.get("key") == cache.peek("key") == "value"
        assert cache.delete("key") is True
        assert cache.delete("key") is False

    def test_a_stored_none_is_not_a_miss(self, cache):
        cache["key"] = None
        assert cache.get("key", "default") is None
        assert cache.get_many(["key"]) == {"key": None}
        assert cache.get_or_set("key", 1) is None
        assert cache.add("key", 1) is False
        assert cache.pop("key", "default") is None

    def test_a_shorter_value_leaves_nothing_of_a_longer_one(self, cache):
        for length in range(600, -1, -1):
            cache["key"] = value = bytes([length % 251]) * length
            assert cache["key"] == value

    def test_a_value_that_was_read_is_the_callers_own(self, cache):
        cache["key"] = [1]
        cache["key"].append(2)
        assert cache["key"] == [1]

    def test_arguments_may_be_given_by_name(self, cache):
        cache.set(value=1, key="key", ttl=None)
        assert cache.get(default=2, key="key") == cache.peek(key="key", default=2) == 1
        assert cache.incr(key="key", delta=2, initial=0, ttl=None) == 3
        assert cache.swap(key="key", value=4, ttl=None, default=0) == 3
        assert cache.touch(key="key", ttl=HOUR)
        assert cache.transform(key="key", fn=str, default=0, ttl=None) == "4"
        cache.copy(src="key", dst="copy")
        cache.rename(src="copy", dst="renamed")
        assert cache.delete(key="renamed")

    @pytest.mark.parametrize(
        "call",
        [
            lambda cache: cache.get(),
            lambda cache: cache.get("key", 1, 2),
            lambda cache: cache.get("key", key="key"),
            lambda cache: cache.set("key"),
            lambda cache: cache.set("key", 1, timeout=5),
            lambda cache: cache.incr("key", 1, 0),
            lambda cache: cache.touch("key"),
        ],
    )
    def test_a_wrong_argument_list_is_a_type_error(self, cache, call):
        with pytest.raises(TypeError):
            call(cache)
        assert len(cache) == 0

    @pytest.mark.parametrize("call", ["set", "add", "replace", "get_or_set", "swap"])
    def test_a_refused_write_changes_nothing(self, cache, call):
        before = {} if call in ("add", "get_or_set") else {"key": "old"}
        cache.update(before)
        with pytest.raises(EntryTooLarge):
            getattr(cache, call)("key", bytes(cache.max_entry_size))
        with pytest.raises(TypeError):
            getattr(cache, call)("key", object())
        assert dict(cache.items()) == before

    def test_clear_empties_every_segment(self, new_cache):
        cache = new_cache(segments=8)
        cache.set_many(dict.fromkeys(range(500), "value"))
        assert cache.clear() is None
        assert (list(cache), cache.stats().used_bytes, cache.stats().deletes) == ([], 0, 500)
        cache[1] = "again"
        assert cache[1] == "again"
        assert_sound(cache)

    def test_every_call_on_a_closed_handle_says_so(self, new_cache):
        cache = new_cache(track_key_hits=True)
        cache.close()
        cache.close()
        for call in KEY_CALLS.values():
            with pytest.raises(CacheClosed):
                call(cache, "key")
        for call in WHOLE_CALLS.values():
            with pytest.raises(CacheClosed):
                call(cache)


class TestDictProtocol:
    def test_items_are_set_read_and_deleted(self, cache):
        cache["key"] = 1
        assert ("key" in cache, cache["key"], len(cache), list(cache)) == (True, 1, 1, ["key"])
        del cache["key"]
        assert ("key" in cache, len(cache), list(cache)) == (False, 0, [])

    @pytest.mark.parametrize("call", ["__getitem__", "__delitem__", "pop", "ttl"])
    def test_a_key_error_carries_the_key(self, cache, call):
        with pytest.raises(KeyError) as caught:
            getattr(cache, call)("absent")
        assert caught.value.args == ("absent",)

    def test_pop_takes_the_value_out(self, cache):
        cache["key"] = [1]
        assert cache.pop("key") == [1]
        assert cache.pop("key", "default") == "default"

    def test_setdefault_writes_only_once(self, cache):
        assert cache.setdefault("key", 1) == cache.setdefault("key", 2) == 1
        assert cache.setdefault("other") is None
        assert "other" in cache

    def test_update_takes_what_a_dict_takes(self, cache):
        cache.update({"a": 1})
        cache.update([("b", 2)], c=3)
        cache.update()
        assert dict(cache) == {"a": 1, "b": 2, "c": 3}

    def test_an_empty_cache_is_true(self, cache):
        assert bool(cache) is True


class TestIterators:
    def test_they_cover_every_segment(self, new_cache):
        cache = new_cache(segments=8)
        cache.set_many({key: -key for key in range(1000)})
        assert sorted(cache) == sorted(cache.keys()) == list(range(1000))
        assert sorted(cache.values()) == list(range(-999, 1))
        assert sorted(cache.items()) == [(key, -key) for key in range(1000)]

    def test_a_prefix_matches_keys_of_its_own_type(self, cache):
        cache.set_many(dict.fromkeys(["ab", "abc", "a", "b", "é1", b"abc", 97], 0))
        assert sorted(cache.keys("ab")) == ["ab", "abc"]
        assert list(cache.keys(prefix="é")) == ["é1"]
        assert list(cache.items(b"a")) == [(b"abc", 0)]
        assert sorted(cache.keys("")) == ["a", "ab", "abc", "b", "é1"]

    def test_a_number_is_not_a_prefix(self, cache):
        with pytest.raises(TypeError):
            list(cache.keys(1))

    def test_they_are_lazy(self, cache):
        cache.set_many(dict.fromkeys(range(5000), 0))
        items = cache.items()
        next(items)
        cache.clear()
        assert len(list(items)) < 2500

    def test_the_loop_may_delete_what_it_is_given(self, cache):
        cache.set_many(dict.fromkeys(range(1000), 0))
        assert sum(cache.delete(key) for key in cache) == 1000

    def test_closing_the_handle_ends_one_with_an_error(self, cache):
        cache.set_many(dict.fromkeys(range(5000), 0))
        items = cache.items()
        next(items)
        cache.close()
        with pytest.raises(CacheClosed):
            list(items)


class TestConditionalWrites:
    def test_add_writes_only_if_absent(self, cache):
        assert cache.add("key", 1, HOUR) is True
        assert cache.add("key", 2, None) is False
        assert cache["key"] == 1 and cache.ttl("key") is not None

    def test_replace_writes_only_if_present(self, cache):
        assert cache.replace("key", 1) is False
        assert "key" not in cache
        cache["key"] = 1
        assert cache.replace("key", 2) is True
        assert cache["key"] == 2

    def test_get_or_set_returns_what_is_stored_now(self, cache):
        assert cache.get_or_set("key", [1]) == cache.get_or_set("key", [2]) == [1]

    def test_swap_returns_the_previous_value(self, cache):
        assert cache.swap("key", [1]) is None
        assert cache.swap("key", [2]) == [1]
        assert cache.swap("other", 1, default="nothing") == "nothing"
        assert dict(cache.items()) == {"key": [2], "other": 1}


class TestCounters:
    def test_they_start_from_initial(self, cache):
        assert (cache.incr("a"), cache.incr("a", 5), cache.decr("a", 2)) == (1, 6, 4)
        assert (cache.decr("b"), cache.incr("c", initial=10)) == (-1, 11)
        assert cache.incr("c", initial=99) == cache["c"] == 12

    def test_a_number_that_was_set_is_a_counter(self, cache):
        cache["key"] = 10
        assert cache.incr("key", initial=None) == 11

    def test_a_float_on_either_side_gives_a_float(self, cache):
        assert repr(cache.incr("key")) == "1"
        assert repr(cache.incr("key", 0.5)) == "1.5"
        assert repr(cache.decr("key", 1)) == repr(cache["key"]) == "0.5"

    @pytest.mark.parametrize("call", ["incr", "decr"])
    def test_without_initial_an_absent_key_is_an_error(self, cache, call):
        with pytest.raises(KeyError):
            getattr(cache, call)("key", initial=None)
        assert "key" not in cache

    @pytest.mark.parametrize("value", ["5", b"12345678", None, True, [1]])
    def test_only_numbers_count(self, cache, value):
        cache["key"] = value
        with pytest.raises(TypeError):
            cache.incr("key")
        assert cache["key"] == value

    @pytest.mark.parametrize("arguments", [{"delta": "1"}, {"delta": None}, {"initial": "0"}])
    def test_delta_and_initial_must_be_numbers(self, cache, arguments):
        with pytest.raises(TypeError):
            cache.incr("key", **arguments)
        assert "key" not in cache

    @pytest.mark.parametrize(
        ("start", "call", "delta"),
        [
            (INT64_MAX, "incr", 1),
            (-INT64_MAX, "decr", 2),
            (0, "decr", -INT64_MAX - 1),
            (0, "incr", 2**64),
            (1e308, "incr", 1e308),
        ],
    )
    def test_overflow_raises_and_keeps_the_number(self, cache, start, call, delta):
        cache["key"] = start
        with pytest.raises(OverflowError):
            getattr(cache, call)("key", delta)
        assert cache["key"] == start

    @pytest.mark.parametrize("delta", [math.nan, math.inf])
    def test_a_delta_that_is_not_finite_cannot_spoil_a_counter(self, cache, delta):
        cache["key"] = 1
        with pytest.raises((ValueError, OverflowError)):
            cache.incr("key", delta)
        assert cache["key"] == 1


class TestTransform:
    def test_it_stores_and_returns_the_result(self, cache):
        assert cache.transform("key", lambda old: [*old, 1], default=[]) == [1]
        assert cache.transform("key", lambda old: [*old, 2]) == cache["key"] == [1, 2]

    def test_without_a_default_an_absent_key_is_an_error(self, cache):
        with pytest.raises(KeyError):
            cache.transform("key", str)
        assert "key" not in cache

    def test_an_exception_in_the_function_changes_nothing(self, cache):
        cache["key"] = 1
        with pytest.raises(ZeroDivisionError):
            cache.transform("key", lambda old: old / 0)
        assert cache["key"] == 1

    @pytest.mark.parametrize(
        ("start", "meanwhile", "seen"),
        [({"key": 1}, {"key": 5}, [1, 5]), ({}, {"key": 5}, [0, 5]), ({"key": 1}, {}, [1, 0])],
    )
    def test_it_starts_again_if_the_entry_changes(self, cache, start, meanwhile, seen):
        cache.update(start)
        given = []

        def add_ten(old):
            if not given:
                cache.clear()
                cache.update(meanwhile)
            given.append(old)
            return old + 10

        assert cache.transform("key", add_ten, 0) == cache["key"] == seen[-1] + 10
        assert given == seen

    @pytest.mark.parametrize("value", [math.nan, {"a", "b", 3}, {"z": 1, "a": (2,)}, 2**70])
    def test_a_value_that_does_not_compare_or_encode_the_same_needs_no_retry(self, cache, value):
        cache["key"] = value
        results = iter(["once"])
        assert cache.transform("key", lambda old: next(results)) == "once"

    def test_the_function_may_change_its_argument(self, cache):
        cache["key"] = [1]
        assert cache.transform("key", lambda old: old.append(2) or old) == [1, 2]


class TestInspection:
    def test_get_entry_describes_the_entry(self, cache):
        before = time.time()
        cache.set("key", b"12345", HOUR)
        entry = cache.get_entry("key")
        assert (entry.key, entry.value, entry.size) == ("key", b"12345", 8)
        assert before - 0.05 <= entry.created_at <= time.time()
        assert entry.expires_at == pytest.approx(entry.created_at + HOUR, abs=0.05, rel=0)
        cache["key"] = 1
        assert cache.get_entry("key").expires_at is None
        assert cache.get_entry("absent") is None

    def test_get_into_fills_the_start_of_the_buffer(self, cache):
        cache.update(key=b"abcd", empty=b"")
        buffer = bytearray(b"......")
        assert cache.get_into("key", memoryview(buffer)[1:]) == 4
        assert cache.get_into("empty", buffer) == 0
        assert cache.get_into("absent", buffer) is None
        assert buffer == b".abcd."
        numbers = array.array("H", [0, 0])
        assert cache.get_into("key", numbers) == 4
        assert numbers.tobytes() == b"abcd"

    def test_get_into_refuses_a_short_buffer(self, cache):
        cache["key"] = bytes(1234)
        buffer = bytearray(b"...")
        with pytest.raises(ValueError, match=r"1,?234"):
            cache.get_into("key", buffer)
        assert buffer == b"..."

    @pytest.mark.parametrize("value", ["text", 1, [b"x"], None])
    def test_get_into_refuses_a_value_that_is_not_bytes(self, cache, value):
        cache["key"] = value
        with pytest.raises(TypeError, match="bytes"):
            cache.get_into("key", bytearray(100))

    @pytest.mark.parametrize("buffer", [bytes(8), None, memoryview(bytearray(16))[::2]], ids=type)
    def test_get_into_needs_writable_contiguous_memory(self, cache, buffer):
        cache["key"] = b"x"
        with pytest.raises((TypeError, BufferError)):
            cache.get_into("key", buffer)

    def test_key_hits_follow_the_key_until_it_leaves(self, new_cache):
        cache = new_cache(track_key_hits=True)
        cache.update(key=1, other=1)
        cache.get("key"), cache["key"], cache.get_many(["key"]), cache.peek("key")
        cache["key"] = 2
        assert (cache.key_hits("key"), cache.key_hits("other")) == (3, 0)
        del cache["key"]
        with pytest.raises(KeyError):
            cache.key_hits("key")
        cache["key"] = 3
        assert cache.key_hits("key") == 0

    def test_key_hits_names_the_option_it_needs(self, cache):
        cache["key"] = 1
        with pytest.raises(ValueError, match="track_key_hits"):
            cache.key_hits("key")


@pytest.mark.parametrize("segments", [1, 8])
class TestRenameAndCopy:
    def test_they_replace_the_target_and_keep_the_deadline(self, new_cache, segments):
        cache = new_cache(segments=segments, default_ttl=5)
        cache.set(0, [1], HOUR)
        expires_at = cache.get_entry(0).expires_at
        for key in range(20):
            cache[key + 1] = "old"
            cache.rename(key, key + 1)
        cache.copy(20, "copy")
        assert dict(cache.items()) == {20: [1], "copy": [1]}
        assert cache.get_entry(20).expires_at == cache.get_entry("copy").expires_at == expires_at
        assert_sound(cache)

    @pytest.mark.parametrize("call", ["rename", "copy"])
    def test_a_key_may_be_its_own_target(self, new_cache, segments, call):
        cache = new_cache(segments=segments)
        cache["key"] = 1
        getattr(cache, call)("key", "key")
        assert dict(cache.items()) == {"key": 1}

    @pytest.mark.parametrize("call", ["rename", "copy"])
    def test_a_failure_leaves_both_keys(self, new_cache, segments, call):
        cache = new_cache(segments=segments)
        before = {"k": bytes(cache.max_entry_size - 1), "a longer key": 1}
        cache.update(before)
        with pytest.raises(KeyError, match="absent"):
            getattr(cache, call)("absent", "k")
        with pytest.raises(EntryTooLarge):
            getattr(cache, call)("k", "a longer key")
        assert dict(cache.items()) == before


class TestBatches:
    def test_they_report_only_what_was_there(self, cache):
        assert cache.set_many({"a": 1, b"b": [2], 3: None}) is None
        assert cache.get_many(iter(["a", b"b", "absent"])) == {"a": 1, b"b": [2]}
        assert cache.delete_many(iter(["a", "a", 3, "absent"])) == 2
        assert list(cache) == [b"b"]

    def test_they_may_be_empty(self, cache):
        assert (cache.get_many([]), cache.set_many({}), cache.delete_many([])) == ({}, None, 0)

    @pytest.mark.parametrize("call", ["get_many", "delete_many"])
    @pytest.mark.parametrize("key", ["ab", b"ab"])
    def test_one_key_is_not_taken_for_a_list_of_its_letters(self, cache, call, key):
        cache.set_many({"a": 1, ord("a"): 1})
        with pytest.raises(TypeError):
            getattr(cache, call)(key)
        assert len(cache) == 2

    def test_set_many_stops_at_the_first_refusal(self, cache):
        with pytest.raises(EntryTooLarge):
            cache.set_many({"a": 1, "b": bytes(cache.size), "c": 3})
        assert list(cache) == ["a"]

    def test_delete_prefix_counts_the_live_keys_of_its_type(self, cache):
        cache.set_many({f"user:{number}": number for number in range(1000)})
        cache.set_many({"user": 0, b"user:1": 0, 5: 0})
        expire(cache, "user:7")
        assert cache.delete_prefix("user:") == 999
        assert set(cache) == {"user", b"user:1", 5}

    @pytest.mark.parametrize("prefix", [None, 5])
    def test_delete_prefix_needs_a_prefix(self, cache, prefix):
        cache.set_many({"a": 0, 5: 0})
        with pytest.raises(TypeError):
            cache.delete_prefix(prefix)
        assert len(cache) == 2


def test_results_cannot_be_changed(cache):
    cache["key"] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        cache.stats().hits = 1
    with pytest.raises(AttributeError):
        cache.get_entry("key").value = 2


@pytest.mark.parametrize("call", ["purge_expired", "check", "resize"])
def test_long_calls_report_progress_and_may_be_reentered(new_cache, call):
    cache = new_cache(segments=4)
    cache.set_many(dict.fromkeys(range(2000), 0))
    reports = []

    def progress(done, total):
        cache["reported"] = True
        reports.append((done, total))

    getattr(cache, call)(*(["2MB"] if call == "resize" else []), progress=progress)
    assert len(reports) > 1 and reports == sorted(reports)
    assert all(done <= total for done, total in reports)
    assert reports[-1][0] == reports[-1][1]
