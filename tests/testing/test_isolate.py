"""`isolate` and `fresh`."""

import os
import pickle
import signal
from pathlib import Path

import pytest
from processes import Children, Flag, in_child, wait_until

import shmcache
from shmcache import Cache
from shmcache.testing import fresh, isolate


def test_the_usual_name_leads_to_a_private_cache(real, roots):
    def test():
        root = isolate()
        assert isolate() == root and Path(root).parent == roots.resolve()
        with pytest.raises(shmcache.CacheNotFound):
            Cache.attach("absent")
        cache = Cache(real.name, "1MB")
        assert cache.get("key") is None and cache.directory.startswith(root)
        cache.set("key", "fake")
        assert Cache(real.name, directory=cache.directory)["key"] == "fake"
        assert real.name in shmcache.list_caches()
        assert shmcache.destroy(real.name) and not shmcache.destroy(real.name)

    in_child(test)


def test_open_handles_move_with_all_that_rests_on_them(new_cache):
    cache = new_cache("2MB", policy="noeviction")
    attached, source = Cache.attach(cache.name), ["real"]
    memoized = cache.memoize(name="f")(lambda: source[0])
    cache["key"] = [memoized()]
    assert cache.get("key", copy=False) == ["real"]
    pickled, lock, closed = pickle.dumps(cache), cache.lock("job"), Cache.attach(cache.name)
    closed.close()

    def test():
        isolate()
        assert attached.get("key") is None and cache.get("key", copy=False) is None
        assert (attached.size, attached.policy) == (2 << 20, "noeviction")
        source[0] = "fake"
        cache["key"] = memoized()
        assert attached["key"] == pickle.loads(pickled)["key"] == "fake"
        assert lock.acquire(blocking=False)
        with pytest.raises(shmcache.CacheClosed):
            closed.get("key")

    with cache.lock("job"):
        in_child(test)
    assert (cache["key"], memoized()) == (["real"], "real")


def test_a_handle_that_only_attached_gets_a_cache_too(tmp_path):
    def test():
        Cache("app", "2MB", directory=tmp_path).close()
        attached = Cache.attach("app", directory=tmp_path)
        isolate()
        attached["key"] = "fake"
        return attached.size

    assert in_child(test) == 2 << 20
    assert len(Cache.attach("app", directory=tmp_path)) == 0


def test_each_named_directory_has_a_private_one(tmp_path):
    def test():
        os.environ["SHMCACHE_DIR"] = str(tmp_path / "a")
        isolate()
        os.environ.clear()  # As mock.patch.dict may.
        Cache("app", "1MB", directory=tmp_path / "a")["key"] = "a"
        assert Cache("app", "1MB", directory=tmp_path / "b").get("key") is None
        os.environ["SHMCACHE_DIR"] = str(tmp_path / "a")
        assert Cache("app")["key"] == "a"

    in_child(test)
    assert list(tmp_path.iterdir()) == []


def test_children_of_every_kind_share_them(run_project):
    program = """
        import multiprocessing, os, subprocess, sys
        from shmcache import Cache, testing

        testing.isolate()  # A spawned child runs this again.
        cache = Cache(NAME, "1MB")

        def count():
            cache.incr("key")

        if __name__ == "__main__":
            if not os.fork():
                count()
                sys.exit()  # Its exit handlers must not remove the parent's caches.
            os.wait()
            for method in ("fork", "spawn", "forkserver"):
                child = multiprocessing.get_context(method).Process(target=count)
                child.start()
                child.join()
            subprocess.run([sys.executable, "-m", "shmcache", "get", NAME, "key"], check=True)
    """
    assert run_project({"main.py": program}, "main.py") == "4\n"


def test_a_child_that_isolates_has_its_own(real):
    def child(cache):
        isolate()
        return cache.swap("key", "child")

    def test():
        isolate()
        real["key"] = "parent"
        assert in_child(child, real) is None
        assert real["key"] == "parent"

    in_child(test)


def test_the_next_run_removes_what_a_killed_one_left_and_nothing_else(real, roots):
    def run(ready):
        isolate()
        os.closerange(3, 4096)
        ready.set()
        signal.pause()

    stranger = roots / "shmcache-other"
    stranger.mkdir()
    with Children() as children:
        ready = Flag()
        children.start(run, ready)
        ready.wait()
        in_child(isolate)
        assert len(list(roots.glob("*/*/shmcache." + real.name))) == 1
    in_child(isolate)
    assert list(roots.iterdir()) == [stranger]


def test_fresh_refuses_to_empty_real_caches(real):
    with pytest.raises(RuntimeError, match=r"call shmcache\.testing\.isolate"), fresh():
        pass


def test_fresh_empties_every_cache_and_ends_the_tests_locks(real, tmp_path):
    def elsewhere():
        return Cache("other", "1MB", directory=tmp_path).swap("key", "fake")

    def test():
        isolate()
        real.lock("for life").acquire()
        for _ in range(2):
            with fresh():
                assert real.stats().sets == 0 and real.get("key", copy=False) is None
                real["key"] = ["fake"]
                assert real.get("key", copy=False) == ["fake"]
                assert in_child(elsewhere) is None
                assert real.lock("leaked").acquire(blocking=False)
        assert real.lock("for life").locked()

    in_child(test)


def test_the_backends_start_each_test_empty(real):
    pytest.importorskip("cachelib"), pytest.importorskip("dogpile"), pytest.importorskip("limits")
    from shmcache.integrations.dogpile import ShmBackend
    from shmcache.integrations.flask import ShmCache
    from shmcache.integrations.limits import ShmStorage

    def test():
        dogpile = ShmBackend({"name": real.name})
        isolate()
        flask, limits = ShmCache(real.name), ShmStorage("shm://limits?size=1MB")
        for _ in range(2):
            with fresh():
                assert not dogpile.get_serialized("key") and flask.add("page", 1)
                dogpile.set_serialized("key", b"fake")
                assert [limits.acquire_entry("ip", 1, 60) for _ in range(2)] == [True, False]

    in_child(test)


def test_a_tiered_cache_leaves_the_real_keys_in_redis_alone(new_host, redis_server):
    tier = new_host()
    tier.set("key", "real")

    def test():
        isolate()
        for _ in range(2):
            with fresh():
                assert tier.get("key") is None
                tier.set("key", "fake")
                assert tier.get("key") == "fake"
                with new_host(tier.cache, prefix="passing:") as passing:
                    assert passing.incr("count") == 1
        wait_until(lambda: tier.listening)
        tier.clear()
        tier.set("left", 1)

    in_child(test)
    assert redis_server.admin.keys() == [b"app:key"] and tier.get("key") == "real"
