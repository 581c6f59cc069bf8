"""The dogpile.cache backend, beyond what dogpile's own suites cover."""

import signal
import threading
import time

import pytest
from dogpile.cache import make_region
from dogpile.cache.api import NO_VALUE
from processes import Children, Flag, in_child, race, shared_numbers, wait_until

from shmcache import Cache


def new_region(name, expiration_time=None, runner=None, **arguments):
    arguments = {"name": name, "size": "1MB", **arguments}
    region = make_region(async_creation_runner=runner)
    return region.configure("shmcache", expiration_time, arguments)


def test_one_of_many_processes_creates_a_value(name):
    region, calls = new_region(name), shared_numbers(4)

    def ask(index):
        def create():
            calls[index] = 1
            time.sleep(0.05)
            return {index}

        return region.get_or_create("k", create)

    assert race(4, ask) == [{list(calls).index(1)}] * 4
    assert sum(calls) == 1


def test_a_killed_creator_holds_up_no_one(name):
    region, creating = new_region(name), Flag()
    with Children() as children:
        creator = children.start(
            region.get_or_create, "k", lambda: creating.set() or signal.pause()
        )
        creating.wait()
        assert region.key_is_locked("k")
        creator.kill()
    assert region.get_or_create("k", lambda: "mine") == "mine"


def test_a_background_thread_may_refresh_and_release(name):
    go = threading.Event()

    def runner(region, key, creator, mutex):
        def refresh():
            go.wait()
            region.set(key, creator())
            mutex.release()

        threading.Thread(target=refresh, daemon=True).start()

    region = new_region(name, runner=runner)
    region.set("k", "old")
    assert region.get_or_create("k", lambda: "new", expiration_time=0) == "old"
    assert region.key_is_locked("k")
    go.set()
    wait_until(lambda: not region.key_is_locked("k"))
    assert in_child(region.get, "k") == "new"


def test_a_value_that_does_not_fit_is_returned_and_replaces_the_old_one(name):
    region, large = new_region(name), bytes(1 << 21)
    region.set("k", "old")
    assert region.get_or_create("k", lambda: large, expiration_time=0) == large
    assert region.get("k") is NO_VALUE


def test_keys_may_be_longer_than_the_caches(name):
    region, keys = new_region(name), ["k" * 70_000 + end for end in "ab"]
    assert region.get_or_create_multi(keys, lambda *keys: [key[-1] for key in keys]) == ["a", "b"]
    region.delete(keys[0])
    assert region.get_multi(keys) == [NO_VALUE, "b"]


def test_a_configuration_file_gives_the_arguments(name, caplog):
    region = make_region()
    arguments = {"name": name, "size": "1MB", "ttl": "90", "sise": "2MB"}
    config = {f"c.arguments.{option}": text for option, text in arguments.items()}
    region.configure_from_config({"c.backend": "shmcache", **config}, "c.")
    region.set("k", 1)
    assert 0 < Cache.attach(name).ttl("k") <= 90
    assert "ignores an unknown option 'sise'" in caplog.text


def test_a_ttl_may_be_any_text_that_a_cache_takes(name):
    new_region(name, ttl="5m").set("timed", 1)
    new_region(name, ttl="never").set("lasting", 1)
    cache = Cache.attach(name)
    assert 200 < cache.ttl("timed") <= 300 and cache.ttl("lasting") is None


def test_a_missing_name_or_a_bad_ttl_is_refused(name):
    with pytest.raises(TypeError, match="needs a name"):
        make_region().configure("shmcache")
    with pytest.raises(ValueError, match="ttl must be"):
        new_region(name, ttl=0)
