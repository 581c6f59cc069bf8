"""A handle across fork, spawn and pickle, and how it follows its name."""

import copy
import gc
import os
import pickle
import threading
from fractions import Fraction

import pytest
from accounting import HOUR, assert_sound
from cache_files import DIRECTORY
from cli_support import files_of
from processes import Children, Flag, in_child, race, wait_until

import shmcache
from shmcache import Cache, CacheClosed, CacheNotFound


def remove_files(name):
    for path in files_of(name):
        path.unlink()


def count_and_store(cache):
    cache["fraction"] = Fraction(1, 3)
    return cache.incr("count")


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_handle_works_in_a_child_with_its_options(new_cache, method):
    cache = new_cache(default_ttl=HOUR, serializer="pickle")
    cache.incr("count")
    assert in_child(count_and_store, cache, method=method) == 2
    assert cache.incr("count") == 3
    assert cache["fraction"] == Fraction(1, 3)
    assert cache.ttl("fraction") == pytest.approx(HOUR, abs=60)


def test_a_grandchild_has_its_own_place(cache):
    cache["key"] = 1

    def child():
        cache["key"] = 2
        return in_child(lambda: (cache.incr("key"), cache.stats().processes))

    assert in_child(child) == (3, 3)


def test_closing_in_a_child_leaves_the_parents_handle_open(cache):
    in_child(cache.close)
    assert cache.incr("count") == 1


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_fork_while_another_thread_is_in_the_cache_does_not_hang(cache):
    stop = threading.Event()

    def keep_busy():
        while not stop.is_set():
            cache["key"] = {"busy": (1, 2)}
            cache.resize("1MB" if cache.size > 2**20 else "2MB")

    thread = threading.Thread(target=keep_busy)
    thread.start()
    try:
        counts = [in_child(cache.incr, "count") for _ in range(10)]
    finally:
        stop.set()
        thread.join()
    assert counts == list(range(1, 11))
    assert_sound(cache)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda cache: pickle.loads(pickle.dumps(cache))])
def test_a_pickle_is_another_handle_and_holds_no_entries(cache, clone):
    cache["key"] = bytes(10_000)
    assert len(pickle.dumps(cache)) < 1000
    with clone(cache) as other:
        other["key"] = 2
    assert cache["key"] == 2


def test_a_pickle_creates_the_cache_only_if_its_handle_would(new_cache):
    cache = new_cache("2MB", policy="noeviction")
    with Cache.attach(cache.name) as attached:
        creating, attaching = pickle.dumps(cache), pickle.dumps(attached)
    cache.destroy()
    with pytest.raises(CacheNotFound):
        pickle.loads(attaching).get("key")
    with pickle.loads(creating) as again:
        assert (len(again), again.size, again.policy) == (0, 2 * 2**20, "noeviction")


def test_close_detaches_and_destroy_removes(name):
    with Cache(name, "1MB") as cache:
        cache["key"] = 1
    with pytest.raises(CacheClosed, match=name):
        cache.get("key")
    cache = Cache.attach(name)
    assert cache["key"] == 1
    cache.destroy()
    with pytest.raises(CacheClosed):
        cache.get("key")
    assert not files_of(name)


@pytest.mark.linux("has /proc")
def test_handles_leave_no_descriptor_or_mapping(name):
    def held():
        gc.collect()
        with open("/proc/self/maps") as maps:
            return len(os.listdir("/proc/self/fd")), sum(str(DIRECTORY) in line for line in maps)

    def before_and_after():
        gc.freeze()
        before = held()
        for _ in range(5):
            with Cache(name) as cache:
                cache.resize("1MB")
                Cache.attach(name).incr("dropped without closing")
                cache.resize("2MB")
        return before, held()

    Cache(name, "1MB").close()
    before, after = in_child(before_and_after)
    assert after == before


def test_closing_one_handle_leaves_the_process_alive_for_the_other(cache):
    cache["key"] = 1
    with Cache.attach(cache.name) as other:
        other["key"] = 2
    assert in_child(lambda: (cache.incr("key"), cache.stats().processes)) == (3, 2)


class TestFollowingTheName:
    @pytest.mark.parametrize(
        "first_call",
        [
            lambda cache: cache.get("old"),
            lambda cache: cache.delete("old"),
            lambda cache: "old" in cache,
            lambda cache: cache.stats().entries,
            len,
            list,
        ],
    )
    def test_after_destroy_the_next_call_creates_it_again(self, new_cache, first_call):
        cache = new_cache(policy="noeviction", segments=2)
        cache["old"] = 1
        in_child(shmcache.destroy, cache.name)
        assert cache.name not in shmcache.list_caches()
        assert not first_call(cache)
        with Cache.attach(cache.name) as other:
            assert (other.size, other.policy, other.segments) == (2**20, "noeviction", 2)

    def test_it_is_created_with_the_options_last_seen(self, new_cache):
        first = new_cache(policy="noeviction", track_key_hits=True)
        with Cache(first.name) as cache:
            first.resize("2MB")
            cache.get("key")
            first.destroy()
            cache["key"] = 1
            assert (cache.size, cache.policy, cache.key_hits("key")) == (2**21, "noeviction", 0)

    def test_an_attached_handle_waits_for_someone_else_to_create_it(self, cache):
        with Cache.attach(cache.name) as attached:
            shmcache.destroy(cache.name)
            for _ in range(2):
                with pytest.raises(CacheNotFound):
                    attached.get("key")
            assert cache.name not in shmcache.list_caches()
            cache["key"] = 1
            assert attached["key"] == 1

    def test_a_handle_moves_to_a_region_that_someone_else_made(self, cache):
        shmcache.destroy(cache.name)
        with Cache.create(cache.name, "2MB", policy="noeviction") as other:
            other["key"] = 1
        assert (cache["key"], cache.size, cache.policy) == (1, 2 * 2**20, "noeviction")

    def test_workers_that_all_notice_at_once_end_up_together(self, cache):
        shmcache.destroy(cache.name)
        assert sorted(race(8, lambda index: cache.incr("count"))) == list(range(1, 9))

    def test_removed_files_are_noticed_by_a_worker_that_only_reads(self, cache):
        cache["key"] = "old"
        is_reading = Flag()

        def read():
            assert cache["key"] == "old"
            is_reading.set()
            return wait_until(lambda: cache.get("key") == "new")

        with Children() as children:
            reader = children.start(read)
            is_reading.wait()
            remove_files(cache.name)
            with Cache(cache.name, "1MB") as newcomer:
                newcomer["key"] = "new"
            assert reader.result()
