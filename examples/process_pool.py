"""A multiprocessing.Pool, under spawn, whose workers compute each result once between them.

Run it with `python examples/process_pool.py`.
"""

import multiprocessing
import os

from shmcache import Cache

# A spawned worker imports this file again, and so attaches to the parent's cache.
cache = Cache(os.environ.get("CACHE_NAME", "pool-example"), size="8MB")


@cache.memoize(ttl=300)
def sum_of_squares(limit: int) -> int:
    cache.incr("computed")
    return sum(number * number for number in range(limit))


def main() -> None:
    limits = [100_000, 200_000, 300_000] * 20
    try:
        with multiprocessing.get_context("spawn").Pool(3) as pool:
            results = pool.map(sum_of_squares, limits)
        for limit in sorted(set(limits)):
            print(f"{limit}: {sum_of_squares(limit)}")  # The parent reads the workers' results.
        print(f"{len(results)} tasks, {cache['computed']} computed")
    finally:
        cache.destroy()


if __name__ == "__main__":
    main()
