"""The memoize decorator on functions, methods and coroutines."""

import asyncio
import contextlib
import functools
import gc
import inspect
import pickle
import subprocess
import sys
import weakref
from dataclasses import dataclass

import pytest
from cli_support import child_environment
from processes import in_child, race, wait_until

from shmcache import Cache, EntryTooLarge


def test_results_are_shared_between_processes(cache):
    @cache.memoize(600)
    def load(number):
        wait_until(lambda: cache.stats().misses >= 4)
        return number, cache.incr("calls")

    assert race(4, lambda _: load(7)) == [(7, 1)] * 4
    assert load(7) == (7, 1)
    [key] = cache.keys("memo:")
    assert 540 < cache.ttl(key) <= 600


def test_none_is_cached_and_exceptions_are_not(cache):
    calls = []

    @cache.memoize
    def flaky():
        calls.append(1)
        if len(calls) == 1:
            raise ConnectionError

    with pytest.raises(ConnectionError):
        flaky()
    assert (flaky(), flaky(), len(calls)) == (None, None, 2)
    assert (cache.stats().misses, cache.stats().hits) == (2, 1)


def test_recursion(cache):
    @cache.memoize()
    def fibonacci(n):
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    assert fibonacci(150) == 9969216677189303386214405760200
    assert cache.stats().sets == 151


def test_invalidate_and_cache_clear_remove_only_their_own(cache):
    first, second, third = (
        cache.memoize(name=name)(lambda x: cache.incr("calls")) for name in ("f", "f(1", "ff")
    )
    assert [first(1), first(2), second(1), third(1)] == [1, 2, 3, 4]
    assert (in_child(lambda: first.invalidate(x=1)), first.invalidate(1)) == (True, False)
    assert [first(1), first(2)] == [5, 2]
    first.cache_clear()
    assert [first(1), first(2), second(1), third(1)] == [6, 7, 3, 4]


@pytest.mark.parametrize("forget", [lambda f: f.invalidate(1), lambda f: f.cache_clear()])
def test_a_call_that_began_before_an_invalidation_is_not_stored(cache, forget):
    @cache.memoize()
    def load(x):
        in_child(forget, load)
        return "old"

    assert (load(1), len(cache)) == ("old", 0)


@pytest.mark.parametrize("kind", [list, asyncio.run], ids=["function", "coroutine"])
def test_a_result_too_large_is_returned_counted_and_logged_once(cache, caplog, kind):
    def large(size):
        return [b"x" * size]

    async def awaited(size):
        return large(size)

    memoized = cache.memoize(name=cache.name)(large if kind is list else awaited)
    for size in (2_000_000, 2_000_000, 2_000_001):
        assert kind(memoized(size)) == large(size)
    assert (cache.stats().rejected, len(cache)) == (3, 0)
    [record] = caplog.records
    with pytest.raises(EntryTooLarge) as refusal:
        cache["key"] = large(2_000_000)
    remedy = str(refusal.value).rpartition(";")[2]
    assert f"{cache.name}()" in record.getMessage() and remedy in record.getMessage()


class Renamed:
    def __reduce__(self):
        return getattr, (sys.flags.optimize, "no_such_attribute")


@pytest.mark.parametrize("serializer", ["pickle", "msgpack"])
@pytest.mark.parametrize("options", [{}, {"stale_ttl": 60}, {"copy": False}], ids=str)
def test_a_result_that_cannot_be_decoded_is_replaced(cache, caplog, serializer, options):
    ours = Cache.attach(cache.name, serializer=serializer)
    memoized = ours.memoize(600, name=cache.name, **options)(lambda x: [cache.incr("calls")])

    @ours.memoize(600, name=cache.name, **options)
    async def awaited(x):
        return [cache.incr("calls")]

    key = f"memo:{cache.name}(1)"
    calls = [
        lambda: memoized(1),
        lambda: asyncio.run(awaited(1)),
        lambda: ours.get_or_load(key, lambda: [cache.incr("calls")], 600, **options),
    ]
    for number, call in enumerate(calls, 1):
        Cache.attach(cache.name, serializer="pickle").set(key, Renamed())
        assert call() == call() == [number]
    assert ["cannot be decoded" in record.getMessage() for record in caplog.records] == [True]


def test_cache_info_counts_this_process(cache):
    double = cache.memoize(lambda x: 2 * x)
    assert [double(1), double(1), double(x=1), double(2)] == [2, 2, 2, 4]
    assert in_child(lambda: (double(1), double.cache_info()[:2])) == (2, (1, 0))
    assert double.cache_info()._asdict() == dict(hits=2, misses=2, maxsize=None, currsize=None)
    double.cache_clear()
    assert double.cache_info()[:2] == (0, 0)


def test_without_a_copy_hits_share_one_object_until_it_is_invalidated(cache):
    table = cache.memoize(copy=False)(lambda name: {name: cache.incr("calls")})
    table("é")
    assert table("é") is table("é") == {"é": 1}
    in_child(table.invalidate, "é")
    assert table("é") == table("é") == {"é": 2}


def test_stale_results_are_refreshed(cache):
    @cache.memoize(600, stale_ttl=600)
    def count(name):
        return cache.incr(name)

    assert count("calls") == count("calls") == 1
    cache.touch(*cache.keys("memo:"), 500)
    assert count("calls") == 1
    wait_until(lambda: count("calls") == 2)


@pytest.mark.parametrize("options", [{}, {"stale_ttl": 60}])
def test_coroutines(cache, options):
    @cache.memoize(60, **options)
    async def fetch(url):
        await asyncio.sleep(0.001)
        return url, cache.incr("calls")

    async def main():
        return await asyncio.gather(fetch("/"), fetch("/"), fetch(url="/"))

    assert inspect.iscoroutinefunction(fetch)
    assert asyncio.run(main()) == [("/", 1)] * 3
    assert fetch.invalidate("/")
    assert asyncio.run(fetch("/")) == ("/", 2)


def test_it_looks_like_the_function(cache):
    def price(item: int, currency: str = "EUR") -> float:
        """What it costs."""

    memoized = cache.memoize()(price)
    assert memoized.__wrapped__ is price
    assert (memoized.__name__, memoized.__doc__) == ("price", "What it costs.")
    assert inspect.signature(memoized) == inspect.signature(price)
    assert inspect.isroutine(memoized) and "price" in repr(memoized)
    with pytest.raises(TypeError, match=r"price.*'item'"):
        memoized(currency="USD")


def test_a_recursive_function_is_collected(cache):
    def make():
        @cache.memoize()
        def down(n):
            return n and down(n - 1)

        down(3)
        return weakref.ref(down)

    reference = make()
    gc.collect()
    assert reference() is None


def test_calls_leak_no_references(cache):
    echo = cache.memoize()(lambda text: 1)
    text = "".join(["un", "shared"])
    before = sys.getrefcount(text), sys.getrefcount(echo)
    for _ in range(20):
        assert echo(text) == echo(text) == echo(text=text) == echo([{text: (text,), 1: 2}]) == 1
        echo.invalidate(text)
        with contextlib.suppress(TypeError):
            echo([text, object()])
    assert (sys.getrefcount(text), sys.getrefcount(echo)) == before


def test_methods_need_a_key_and_keep_instances_apart(cache):
    class User:
        def __init__(self, number):
            self.number = number

        @cache.memoize()
        def unkeyed(self):
            return self.number

        @cache.memoize(key=lambda self, page: (self.number, page))
        def posts(self, page):
            """Their posts."""
            return self.number, cache.incr("calls")

        @cache.memoize(key=lambda self: self.number)
        async def avatar(self):
            return self.number

        @property
        @cache.memoize(key=lambda self: self.number)
        def score(self):
            return cache.incr("scores")

    ada, bob = User(1), User(2)
    with pytest.raises(TypeError, match=r"'self'.*User.*key="):
        ada.unkeyed()
    assert [ada.posts(1), bob.posts(1), User(1).posts(page=1)] == [(1, 1), (2, 2), (1, 1)]
    assert ada.posts.invalidate(1) and User.posts.invalidate(bob, 1)
    assert ada.posts(1) == (1, 3)
    ada.posts.cache_clear()
    assert (ada.posts(1), ada.posts.__wrapped__(1)) == ((1, 4), (1, 5))
    assert (str(inspect.signature(ada.posts)), ada.posts.__doc__) == ("(page)", "Their posts.")
    assert len({ada.posts, ada.posts, bob.posts}) == 2
    assert inspect.iscoroutinefunction(ada.avatar) and asyncio.run(bob.avatar()) == 2
    assert [ada.score, bob.score, ada.score] == [1, 2, 1]


def test_a_dataclass_method_is_keyed_by_its_fields(cache):
    @dataclass(frozen=True)
    class Square:
        side: int

        @cache.memoize()
        def area(self):
            return self.side**2

    assert [Square(2).area(), Square(3).area(), Square(2).area()] == [4, 9, 4]
    assert cache.stats().hits == 1


def test_a_function_put_in_a_class_later_binds(cache):
    class Number(int):
        double = cache.memoize(key=int, name="double")(functools.partial(pow, exp=2))
        triple = cache.memoize(key=lambda self: int(self))(lambda self: self * 3)

    assert (Number(5).double(), Number(5).triple()) == (25, 15)


PROGRAM = """
import multiprocessing, pickle, sys
from dataclasses import dataclass
from shmcache import Cache

cache = Cache.attach(sys.argv[1])

@cache.memoize()
def count(x):
    return cache.incr("calls")

@dataclass
class Shop:
    city: str

    @cache.memoize()
    def method(self, x):
        return cache.incr("calls")

    @cache.memoize()
    @classmethod
    def inner_class(cls, x):
        return cache.incr("calls")

    @classmethod
    @cache.memoize()
    def outer_class(cls, x):
        return cache.incr("calls")

    @cache.memoize()
    @staticmethod
    def inner_static(x):
        return cache.incr("calls")

    @staticmethod
    @cache.memoize()
    def outer_static(x):
        return cache.incr("calls")

class Branch(Shop):
    pass

if __name__ == "__main__":
    shop = Shop("Oslo")
    functions = [count, shop.method, Shop.inner_class, Branch.inner_class, shop.outer_class]
    functions += [Branch.outer_class, shop.inner_static, shop.outer_static]
    assert [f(1) for f in functions] == [1, 2, 3, 4, 5, 6, 7, 8]
    assert pickle.loads(pickle.dumps(count)) is count
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert [pool.apply(f, (1,)) for f in functions] == [1, 2, 3, 4, 5, 6, 7, 8]
    assert Shop.inner_class.invalidate(1) and shop.outer_static.invalidate(1)
"""


@pytest.mark.parametrize("how", [["program.py"], ["-m", "program"]], ids=["script", "module"])
def test_every_kind_pickles_and_has_its_keys_in_a_spawned_child(cache, tmp_path, how):
    (tmp_path / "program.py").write_text(PROGRAM)
    done = subprocess.run(
        [sys.executable, *how, cache.name],
        cwd=tmp_path,
        env=child_environment(),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_a_local_function_does_not_pickle(cache):
    with pytest.raises((pickle.PicklingError, AttributeError), match="local"):
        pickle.dumps(cache.memoize()(lambda x: x))


def numbers():
    yield 1


@pytest.mark.parametrize(
    ("decorate", "error", "message"),
    [
        (lambda memoize: memoize(0), ValueError, "None"),
        (lambda memoize: memoize("name"), ValueError, "duration"),
        (lambda memoize: memoize(stale_ttl=5), ValueError, "needs a ttl"),
        (lambda memoize: memoize(key="user"), TypeError, "name="),
        (lambda memoize: memoize(name=""), ValueError, "1 to"),
        (lambda memoize: memoize(name=b"f"), TypeError, "str"),
        (lambda memoize: memoize()(property(len)), TypeError, "directly above"),
        (lambda memoize: memoize()(numbers), TypeError, "generator"),
    ],
)
def test_misuse_is_refused_at_decoration(cache, decorate, error, message):
    with pytest.raises(error, match=message):
        decorate(cache.memoize)
