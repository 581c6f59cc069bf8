"""Data-loading workers that share decoded samples, in a cache that holds about half of them.

Run it with `python examples/data_loader.py`; it needs numpy. `Samples` has the interface of a
PyTorch dataset, and like one it is pickled to each worker.

Each epoch asks for every sample once, in a new order. A sample that was just used is thus the last
one worth keeping, and a policy that makes room for it throws out one that is still to come. Under
`noeviction` the cache keeps its first samples, and each of them hits in every later epoch: no
policy can do better without knowing the order. The example runs both, and prints the difference.
"""

import contextlib
import multiprocessing
import os
import random
from multiprocessing.pool import Pool
from typing import Any

import numpy

from shmcache import Cache, CacheFull

SAMPLES = 600
EPOCHS = 4


def decode(index: int) -> Any:
    """Stands for reading an image, decompressing it and scaling it."""
    return numpy.random.default_rng(index).integers(0, 256, (64, 64, 3), dtype=numpy.uint8)


class Samples:
    def __init__(self, cache: Cache) -> None:
        self.cache = cache

    def __len__(self) -> int:
        return SAMPLES

    def __getitem__(self, index: int) -> Any:
        # A copy, which the caller may augment in place. With copy=False each worker would also
        # keep samples of its own, which it will not see again for a whole epoch.
        sample = self.cache.get(index)
        if sample is None:
            sample = decode(index)
            with contextlib.suppress(CacheFull):
                self.cache.set(index, sample)
        return sample

    def brightness(self, batch: list[int]) -> int:
        """Stands for a step of training."""
        return sum(int(self[index].sum()) for index in batch)


def train(pool: Pool, policy: str) -> None:
    name = os.environ.get("CACHE_NAME", "samples-example")
    # Few and large entries need few slots, which leaves their bytes to the samples.
    cache = Cache.create(name, size="4MB", max_entries=SAMPLES, policy=policy)
    try:
        samples, order = Samples(cache), list(range(SAMPLES))
        for epoch in range(1, EPOCHS + 1):
            random.Random(epoch).shuffle(order)
            cache.reset_stats()
            batches = [order[start : start + 32] for start in range(0, len(samples), 32)]
            total = sum(pool.imap_unordered(samples.brightness, batches))
            print(f"{policy}, epoch {epoch}: {cache.stats().hit_rate:.0%} hits, sum {total}")
        print(f"{policy} holds {len(cache) / len(samples):.0%} of the samples")
    finally:
        cache.destroy()


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(2) as workers:
        train(workers, "noeviction")
        train(workers, "allkeys-lru")
