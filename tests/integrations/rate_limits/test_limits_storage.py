"""The storage for `limits`: exact across processes, through kills, and through floods."""

import asyncio
import random
import time

import pytest
from cli_support import files_of
from limits import parse
from limits.aio.strategies import STRATEGIES as ASYNC_STRATEGIES
from limits.errors import ConfigurationError, StorageError
from limits.storage import storage_from_string
from limits.strategies import STRATEGIES
from processes import Children, race, shared_numbers, wait_until

import shmcache.integrations.limits  # noqa: F401
from shmcache import Cache, CacheClosed, OptionsWarning
from shmcache._raw import RawCache

each_strategy = pytest.mark.parametrize("strategy", STRATEGIES)


def per_age(hits):
    """A limit whose window no test sees the end of."""
    return parse(f"{hits} per 100 years")


@pytest.fixture
def storage(name):
    storage = storage_from_string(f"shm://{name}?size=256KB")
    yield storage
    storage.cache.close()


@pytest.fixture
def limiter(storage, strategy):
    return STRATEGIES[strategy](storage)


@each_strategy
@pytest.mark.parametrize("cost", [1, 7])
def test_racing_processes_get_exactly_the_limit(limiter, cost):
    item = per_age(1000)
    allowed = race(4, lambda _: sum(limiter.hit(item, "ada", cost=cost) for _ in range(600)))
    assert sum(allowed) == 1000 // cost
    assert limiter.hit(item, "bob")


@each_strategy
def test_a_killed_process_has_counted_its_hit_or_has_not(name, strategy):
    limiter = STRATEGIES[strategy](storage_from_string(f"shm://{name}?size=32MB"))
    item, allowed = per_age(10**9), shared_numbers(1)

    def hit():
        for _ in range(50_000):
            assert limiter.hit(item)
            allowed[0] += 1

    for _ in range(15):
        before = allowed[0]
        with Children() as children:
            children.start(hit)
            wait_until(lambda: allowed[0] > before)  # noqa: B023
        counted = item.amount - limiter.get_window_stats(item).remaining
        assert counted - allowed[0] in (0, 1)
        allowed[0] = counted
    assert limiter.hit(item) and limiter.storage.cache.check() == []


@each_strategy
@pytest.mark.parametrize("padding", [0, 200], ids=["slots-fill", "ring-fills"])
def test_a_flood_resets_no_limited_client_and_shuts_out_no_new_one(
    limiter, strategy, padding, caplog
):
    item = per_age(40)

    def allowed(client, tries):
        return sum(limiter.hit(item, client) for _ in range(tries))

    for wave in range(2):
        assert allowed(f"limited-{wave}", 50) == 40
        assert allowed(f"nearly-{wave}", 21) == 21
        assert all(limiter.hit(item, f"{wave}-{n}".zfill(padding)) for n in range(4000))
    assert limiter.storage.cache.stats().evictions > 4000
    for wave in range(2):
        assert (allowed(f"limited-{wave}", 50), allowed(f"nearly-{wave}", 50)) == (0, 19)
    assert ["forgets the clients" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(("limit", "hits", "clients"), [(100, 40, 600), (10**6, 3000, 8)])
def test_a_flood_of_long_logs_leaves_no_pages_in_the_way(storage, limit, hits, clients):
    limiter, item, small = STRATEGIES["moving-window"](storage), per_age(limit), per_age(100)
    assert all(limiter.hit(small, "limited") for _ in range(100))
    assert all(limiter.hit(item, str(client)) for client in range(clients) for _ in range(hits))
    assert storage.cache.stats().evictions and not limiter.hit(small, "limited")
    assert limiter.get_window_stats(small, "limited").remaining == 0


def test_the_pages_of_cleared_clients_make_room(storage):
    limiter, item = STRATEGIES["moving-window"](storage), per_age(100)
    for _ in range(200):
        assert all(limiter.hit(item, "ada") for _ in range(100)) and not limiter.hit(item, "ada")
        limiter.clear(item, "ada")


@each_strategy
def test_a_cache_full_of_limited_clients_refuses_new_ones_until_it_grows(limiter, caplog):
    item = per_age(1)
    admitted = [n for n in range(2500) if limiter.hit(item, str(n))]
    assert 1000 < len(admitted) < 2500
    assert ["refuses new clients" in message for message in caplog.messages] == [True]
    limiter.storage.cache.resize("2MB")
    assert [n for n in range(2500) if not limiter.hit(item, str(n))] == admitted


def test_a_client_that_hits_while_it_is_chosen_is_not_forgotten(cache):
    raw = RawCache(cache)
    cache.incr("k")
    seen = raw.read_raw("k")
    cache.incr("k")
    assert (raw.evict_if("k", seen), cache["k"]) == (False, 2)
    assert raw.evict_if("k", raw.read_raw("k")) and "k" not in cache


@pytest.mark.parametrize("limit", [3, 32, 150])
@pytest.mark.parametrize("costs", [[1], [0, 1, 1, 2, 9]], ids=["unit", "mixed"])
def test_the_moving_window_agrees_with_a_list_of_hits(storage, monkeypatch, limit, costs):
    rng, now, hits = random.Random(limit), time.time(), []
    monkeypatch.setattr(time, "time", lambda: now)
    for _ in range(1500):
        now += rng.choice([rng.random() * 3600 / limit] * 300 + [2000, 4000])
        hits = [at for at in hits if at >= now - 3600]
        cost = rng.choice(costs)
        fits = len(hits) + cost <= limit
        assert storage.acquire_entry("k", limit, 3600, cost) == fits
        hits += [now] * cost * fits
        assert storage.get_moving_window("k", limit, 3600) == (min(hits, default=now), len(hits))


def test_the_sliding_window_weighs_the_last_window_by_what_is_left_of_it(storage, monkeypatch):
    def allowed_at(seconds):
        monkeypatch.setattr(time, "time", lambda: 6e9 + seconds)
        return sum(storage.acquire_sliding_window_entry("k", 100, 60) for _ in range(200))

    assert [allowed_at(seconds) for seconds in (30, 59, 75, 105, 50, 180)] == [
        100,
        0,
        25,
        50,
        0,
        100,
    ]
    assert storage.get_sliding_window("k", 60) == (0, 0, 100, 120)


@each_strategy
def test_huge_keys_stay_distinct_and_small(limiter):
    item = per_age(1)
    clients = [letter + "\ud800" * 100_000 for letter in "ab"]
    assert [limiter.hit(item, client) for client in clients * 2] == [True, True, False, False]
    assert limiter.storage.cache.stats().used_bytes < 1000


def test_strategies_do_not_share_counters_and_reset_spares_other_entries(storage):
    storage.cache.set("mine", 1)
    for strategy in STRATEGIES.values():
        assert sum(strategy(storage).hit(per_age(40)) for _ in range(50)) == 40
    assert (storage.reset(), list(storage.cache)) == (3, ["mine"])


@each_strategy
def test_the_async_scheme_shares_the_counters(limiter, name, strategy):
    item, other = per_age(3), ASYNC_STRATEGIES[strategy](storage_from_string(f"async+shm://{name}"))

    async def main():
        assert limiter.hit(item)
        assert [await other.hit(item) for _ in range(3)] == [True, True, False]
        assert (await other.get_window_stats(item)).remaining == 0
        await other.clear(item)
        assert await other.test(item)

    asyncio.run(main())


@pytest.mark.parametrize(
    ("uri", "message"),
    [
        ("shm://", "the form is shm://NAME"),
        ("shm://{}/0", "the form is shm://NAME"),
        ("shm://{}:6379", "a cache's name is"),
        ("shm://{}?size=lots", "lots"),
        ("shm://{}?sise=1MB", "unknown option 'sise'"),
        ("shm://{}?policy=allkeys-lru", "unknown option 'policy'"),
    ],
)
def test_a_bad_uri_is_a_configuration_error(name, uri, message):
    with pytest.raises(ConfigurationError, match=message):
        storage_from_string(uri.format(name))
    assert files_of(name) == []


def test_a_cache_that_evicts_is_warned_of(cache):
    with pytest.warns(OptionsWarning, match="noeviction"):
        storage_from_string(f"shm://{cache.name}")


def test_errors_are_wrapped_on_request(storage, name):
    wrapping = storage_from_string(f"shm://{name}", wrap_exceptions=True)
    assert isinstance(wrapping.cache, Cache) and wrapping.check()
    for each, error in ((storage, CacheClosed), (wrapping, StorageError)):
        each.cache.close()
        assert not each.check()
        with pytest.raises(error):
            each.acquire_entry("k", 1, 1)
