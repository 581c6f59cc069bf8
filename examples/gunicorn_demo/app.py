"""A WSGI application whose workers share their results. GET /primes/N counts the primes below N."""

import json
import math
import os
from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIEnvironment

from shmcache import Cache

MAX_LIMIT = 10_000_000

# Every worker runs this line. The first creates the cache and the others attach to it.
cache = Cache(os.environ.get("DEMO_CACHE", "demo"), size="8MB")


def count_primes(limit: int) -> int:
    is_prime = bytearray([0, 0]) + bytearray([1]) * (limit - 2)
    for factor in range(2, math.isqrt(limit) + 1):
        if is_prime[factor]:
            is_prime[factor * factor :: factor] = bytes(len(range(factor * factor, limit, factor)))
    return sum(is_prime)


def application(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    route, _, number = environ["PATH_INFO"].rpartition("/")
    if route != "/primes" or not number.isdecimal() or int(number) > MAX_LIMIT:
        start_response("404 Not Found", [("Content-Type", "text/plain")])
        return [f"try /primes/N, with N up to {MAX_LIMIT}\n".encode()]

    key = f"primes:{int(number)}"
    result = cache.get(key)
    cached = result is not None
    if not cached:
        result = {"primes": count_primes(int(number)), "computed_by": os.getpid()}
        cache.set(key, result, ttl=300)

    start_response("200 OK", [("Content-Type", "application/json")])
    return [json.dumps({**result, "served_by": os.getpid(), "cached": cached}).encode()]
