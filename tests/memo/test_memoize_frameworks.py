"""Memoized functions in the hands of frameworks that inspect, rebuild or send them."""

import asyncio
import copy
import inspect
import subprocess
import sys
import weakref
from typing import Annotated

import pytest
from cli_support import child_environment


def test_beneath_a_celery_task(cache):
    app = pytest.importorskip("celery").Celery(broker="memory://", set_as_current=False)

    @app.task(shared=False)
    @cache.memoize(60)
    def add(a, b):
        return a + b

    assert (add.name.rpartition(".")[2], add.apply((1, 2)).get(), add(1, b=2)) == ("add", 3, 3)
    assert add.run.cache_info()[:2] == (1, 1)


def test_as_methods_of_a_pydantic_model(cache):
    class Shop(pytest.importorskip("pydantic").BaseModel):
        id: int

        @cache.memoize
        def stock(self):
            return self.id * 2

        @cache.memoize(key=lambda self: self.id)
        async def _orders(self):
            return self.id * 3

        @cache.memoize(key=lambda cls, city: city)
        @classmethod
        def find(cls, city):
            return city

    shop = Shop(id=2)
    assert (shop.stock(), Shop(id=3).stock(), asyncio.run(shop._orders())) == (4, 6, 6)
    assert Shop.find("Oslo") == "Oslo"
    assert shop.stock.invalidate() and shop._orders.invalidate() and Shop.find.invalidate("Oslo")


def test_a_bound_method_passes_for_one(cache):
    class Shop:
        @cache.memoize(key=lambda self: 1)
        def stock(self):
            return 5

    shop = Shop()
    assert inspect.ismethod(shop.stock) and inspect.isfunction(Shop.stock)
    assert weakref.WeakMethod(shop.stock)()() == copy.copy(shop.stock)() == 5
    assert copy.deepcopy(Shop.stock) is Shop.stock


@pytest.mark.parametrize("is_async", [False, True])
def test_a_fastapi_route_with_a_session(cache, is_async):
    fastapi = pytest.importorskip("fastapi")
    httpx = pytest.importorskip("httpx")
    app, sessions = fastapi.FastAPI(), []

    def open_session():
        yield object()

    def item(number: int, session: Annotated[object, fastapi.Depends(open_session)]):
        sessions.append(session)
        return {"number": number}

    async def aitem(number: int, session: Annotated[object, fastapi.Depends(open_session)]):
        return item(number, session)

    memoize = cache.memoize(60, key=lambda number, session: number)
    app.get("/items/{number}")(memoize(aitem if is_async else item))

    async def main():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
            return [(await client.get(f"http://app/items/{n}")).json() for n in (1, 2, 1)]

    assert asyncio.run(main()) == [{"number": n} for n in (1, 2, 1)]
    assert len(sessions) == 2


SCRIPT = """
import asyncio, sys, joblib, shmcache

cache = shmcache.Cache.attach(sys.argv[1])

@cache.memoize(60)
def fibonacci(n):
    cache.incr("calls")
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

class Shop:
    @cache.memoize(key=lambda self, n: n)
    async def stock(self, n):
        return fibonacci(n)

def restock(n):
    return asyncio.run(Shop().stock(n)), fibonacci.invalidate(0)

if __name__ == "__main__":
    fibonacci(3)
    with joblib.Parallel(2) as parallel:
        assert parallel(joblib.delayed(fibonacci)(n) for n in (5, 6)) == [5, 8]
        assert (fibonacci(6), cache["calls"]) == (8, 7)
        assert parallel([joblib.delayed(restock)(7)]) == [(13, True)]
"""


@pytest.mark.slow
def test_from_a_main_script_through_joblib(cache, tmp_path):
    pytest.importorskip("joblib")
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "script.py", cache.name]
    done = subprocess.run(command, env=child_environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
