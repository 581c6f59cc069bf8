"""Loads through a TieredCache: what they leave in Redis, and which thread waits for it."""

import asyncio
import threading

import pytest
import redis
from processes import wait_until
from redis_support import keep_locally


def test_a_load_that_stores_nothing_leaves_nothing(redis_server, new_host):
    tier = new_host()

    async def fail():
        raise LookupError

    with pytest.raises(ZeroDivisionError):
        tier.get_or_load("raises", lambda: 1 / 0)
    with pytest.raises(TypeError):
        tier.get_or_load("unstorable", object)
    with pytest.raises(LookupError):
        asyncio.run(tier.aget_or_load("awaits", fail))
    assert redis_server.admin.keys() == []


def test_a_cancelled_load_leaves_nothing(redis_server, new_host):
    tier = new_host()

    async def cancel():
        asyncio.current_task().cancel()
        await asyncio.Event().wait()

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(tier.aget_or_load("k", cancel))
    wait_until(lambda: not redis_server.admin.keys())


def test_a_failure_on_one_host_does_not_cost_another_its_store(redis_server, new_host):
    one, two = new_host(), new_host()

    def load():
        for _ in range(2):
            with pytest.raises(ZeroDivisionError):
                two.get_or_load("k", lambda: 1 / 0)
        return 1

    assert one.get_or_load("k", load) == 1
    assert redis_server.admin.keys() == [b"app:k"]
    with pytest.raises(ZeroDivisionError):
        one.get_or_load("both", lambda: two.get_or_load("both", lambda: 1 / 0))
    assert redis_server.admin.keys() == [b"app:k"]


@pytest.mark.parametrize("awaits", [False, True])
def test_a_hit_checks_its_arguments_and_a_damaged_value_is_loaded_again(
    redis_server, new_host, awaits
):
    tier = new_host()

    def load(key, *args, loader=int):
        if awaits:
            return asyncio.run(
                tier.aget_or_load(key, loader and (lambda: asyncio.sleep(0, 0)), *args)
            )
        return tier.get_or_load(key, loader, *args)

    redis_server.admin.set("app:k", b"\xc1S\x08\xc1")
    assert load("k") == 0
    keep_locally(redis_server, tier, "k", 0)
    with pytest.raises(ValueError, match="ttl"):
        load("k", -1)
    with pytest.raises(TypeError, match="loader"):
        load("k", loader=None)
    tier.cache.reset_stats()
    assert load("new") == 0
    assert (tier.cache.stats().hits, tier.cache.stats().misses) == (0, 1)


def test_a_result_that_finds_redis_full_is_returned(redis_server, new_host):
    def load():
        redis_server.admin.config_set("maxmemory", 1)
        return 1

    assert new_host().get_or_load("k", load) == 1
    assert redis_server.admin.keys() == []


def test_coroutines_leave_redis_to_threads_and_hit_without_one(redis_server, new_host, monkeypatch):
    tier, senders = new_host(max_staleness=60), set()
    send = redis.connection.AbstractConnection.send_packed_command

    def noting(*args, **options):
        senders.add(threading.current_thread())
        return send(*args, **options)

    @tier.memoize(name="double")
    async def double(number):
        return 2 * number

    async def both():
        return await double(1), await tier.aget_or_load("k", lambda: double(2))

    wait_until(lambda: tier.listening)
    with monkeypatch.context() as patch:
        patch.setattr(redis.connection.AbstractConnection, "send_packed_command", noting)
        assert asyncio.run(both()) == (2, 4)
    assert senders and threading.current_thread() not in senders

    def hits():
        async def without_suspending():
            hit = both()
            try:
                hit.send(None)
            except StopIteration as stop:
                return stop.value == (2, 4)
            hit.close()
            await both()

        return asyncio.run(without_suspending())

    wait_until(hits)


def test_without_a_copy_each_call_gives_one_object_until_a_change(redis_server, new_host):
    tier, other = new_host(max_staleness=60), new_host()
    tier.set("k", [1])
    keep_locally(redis_server, tier, "k", [1])
    first = tier.get("k", copy=False)
    assert first is tier.get("k", copy=False) is tier.get_or_load("k", list, copy=False)
    assert first is asyncio.run(tier.aget_or_load("k", list, copy=False))
    assert first is not tier.get("k")
    other.set("k", [2])
    wait_until(lambda: tier.get("k", copy=False) == [2])
    memoized = tier.memoize(name="pair", copy=False)(lambda number: [number, number])
    wait_until(lambda: memoized(1) is memoized(1))
