"""shmcache and its peers, each set up as well as its documentation allows."""

import functools
import importlib.metadata
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from bench import servers
from bench.store import Setup, Store
from bench.workload import scratch_cache, unique_name

OURS = "shmcache"
WARP = "warp-cache"
ULTRA = "UltraDict"
_SHM = Path("/dev/shm")

Opener = Callable[[Setup], AbstractContextManager[Store]]


@dataclass(frozen=True)
class Peer:
    name: str
    open: Opener
    packages: tuple[str, ...]
    program: str | None

    def missing(self) -> list[str]:
        """What would have to be installed."""
        absent = [self.program] if self.program and not shutil.which(self.program) else []
        for package in self.packages:
            try:
                importlib.metadata.version(package)
            except importlib.metadata.PackageNotFoundError:
                absent.append(package)
        return absent

    def versions(self) -> list[str]:
        found = [f"{package} {importlib.metadata.version(package)}" for package in self.packages]
        if self.program:
            banner = subprocess.check_output([self.program, "--version"], text=True)
            found.insert(0, " ".join([self.program, *re.findall(r"\d+\.\d+\.\d+", banner)[:1]]))
        return found


PEERS: dict[str, Peer] = {}
SHARED = (OURS, WARP, "lmdb", "diskcache", "Redis", "memcached")
# lmdb has neither eviction nor expiry.
EVICTING = tuple(name for name in SHARED if name != "lmdb")


def _peer(name: str, *packages: str, program: str | None = None) -> Callable[..., Opener]:
    def register(function: Callable[[Setup], Iterator[Store]]) -> Opener:
        PEERS[name] = Peer(name, contextmanager(function), packages, program)
        return PEERS[name].open

    return register


def _packed(store: Store, setup: Setup) -> Store:
    if setup.objects:
        store.get = f"unpack({store.get})"
        store.set = store.set.replace("value", "pack(value)")
    return store


@_peer(OURS)
def _shmcache(setup: Setup) -> Iterator[Store]:
    with scratch_cache(setup.memory_bytes, default_ttl=setup.ttl) as cache:
        yield Store(OURS, cache, incr="cache.incr(key)", count=cache.__len__, fast=True)


@_peer("dict")
def _dict(setup: Setup) -> Iterator[Store]:
    yield Store("dict", {}, set="cache[key] = value", incr="cache[key] += 1", fast=True)


@_peer("lru_cache")
def _lru_cache(setup: Setup) -> Iterator[Store]:
    """Only for hits: it has no way to write, except to miss."""
    source: dict[str, Any] = {}
    yield Store(
        "lru_cache",
        functools.lru_cache(setup.memory_bytes // setup.value_bytes)(source.pop),
        get="cache(key)",
        set="source[key] = value; cache(key)",
        names={"source": source},
        fast=True,
    )


def _warp_slots(memory_bytes: int, slot_bytes: int) -> int:
    """The most that fit: its file has a header, a power-of-two table half full, and the slots."""
    tables = (1 << bits for bits in range(1, 32))
    return max(min(table // 2, (memory_bytes - 256 - 16 * table) // slot_bytes) for table in tables)


@_peer(WARP, "warp_cache")
def _warp_cache(setup: Setup) -> Iterator[Store]:
    import warp_cache

    def function(key: str) -> None:
        raise AssertionError("only get and set are used")

    name = function.__qualname__ = unique_name()
    # The smallest multiples of 8 that hold the key and the value with its own framing.
    key_bytes, value_bytes = 24, (setup.value_bytes + 5 + 7) // 8 * 8
    try:
        cache = warp_cache.cache(
            _warp_slots(setup.memory_bytes, 64 + key_bytes + value_bytes),
            ttl=setup.ttl,
            backend="shared",
            max_key_size=key_bytes,
            max_value_size=value_bytes,
        )(function)
        yield Store(
            WARP,
            cache,
            set="cache.set(value, key)",
            count=lambda: cache.cache_info().current_size,
            fast=True,
        )
    finally:
        for path in _SHM.glob(f"warp_cache_*_{name}_*"):
            path.unlink()


@_peer("lmdb", "lmdb")
def _lmdb(setup: Setup) -> Iterator[Store]:
    import lmdb

    with tempfile.TemporaryDirectory(prefix="bench_", dir=_SHM) as directory:

        def connect() -> Any:
            size = 4 * setup.memory_bytes
            return lmdb.open(directory, size, sync=False, metasync=False, writemap=True)

        def bulk(entries: dict[bytes, bytes]) -> None:
            with cache.begin(write=True) as transaction:
                transaction.cursor().putmulti(entries.items())

        with closing(connect()) as cache:
            store = Store(
                "lmdb",
                cache,
                # A transaction for each call: one kept open would not see other processes' writes.
                get="cache.begin().get(key)",
                set="txn = cache.begin(write=True); txn.put(key, value); txn.commit()",
                key=str.encode,
                bulk=bulk,
                reopen=connect,
            )
            yield _packed(store, setup)


@_peer("diskcache", "diskcache")
def _diskcache(setup: Setup) -> Iterator[Store]:
    import diskcache

    with tempfile.TemporaryDirectory(prefix="bench_", dir=_SHM) as directory:

        def connect() -> Any:
            return diskcache.Cache(directory, size_limit=setup.memory_bytes, sqlite_synchronous=0)

        def bulk(entries: dict[str, bytes]) -> None:
            # Evict once, at the end, rather than look for room at each write.
            cull_limit = cache.cull_limit
            cache.reset("cull_limit", 0)
            with cache.transact():
                for key, value in entries.items():
                    cache.set(key, value, setup.ttl)
            cache.reset("cull_limit", cull_limit)
            cache.cull()

        with connect() as cache:
            yield Store(
                "diskcache",
                cache,
                set=f"cache.set(key, value, {setup.ttl})",
                incr="cache.incr(key)",
                count=cache.__len__,
                bulk=bulk,
                reopen=connect,
            )


def _in_batches(entries: dict[Any, Any]) -> Iterator[dict[Any, Any]]:
    """Small, because a server's buffers count against its memory."""
    items = iter(entries.items())
    while batch := dict(islice(items, 100)):
        yield batch


@_peer("Redis", "redis", "hiredis", program="redis-server")
def _redis(setup: Setup) -> Iterator[Store]:
    import redis

    with servers.redis_server(setup.memory_bytes) as path:

        def connect() -> Any:
            return redis.Redis(unix_socket_path=path, single_connection_client=True)

        with connect() as cache:
            store = Store(
                "Redis",
                cache,
                set=f"cache.set(key, value, {setup.ttl})",
                incr="cache.incr(key)",
                key=str.encode,
                count=cache.dbsize,
                bulk=None if setup.ttl else lambda all_: list(map(cache.mset, _in_batches(all_))),
                reopen=connect,
            )
            yield _packed(store, setup)


@_peer("memcached", "pymemcache", program="memcached")
def _memcached(setup: Setup) -> Iterator[Store]:
    from pymemcache.client.base import Client

    with servers.memcached_server(setup.memory_bytes) as path:

        def connect() -> Any:
            # Wait for each write, as with the others: until then no other process need see it.
            return Client(path, default_noreply=False)

        ttl = setup.ttl or 0
        with closing(connect()) as cache:
            store = Store(
                "memcached",
                cache,
                set=f"cache.set(key, value, {ttl})",
                incr="cache.incr(key, 1)",
                key=str.encode,
                count=lambda: cache.stats()[b"curr_items"],
                bulk=lambda all_: [cache.set_many(batch, ttl) for batch in _in_batches(all_)],
                reopen=connect,
            )
            yield _packed(store, setup)


@_peer(ULTRA, "UltraDict")
def _ultradict(setup: Setup) -> Iterator[Store]:
    """Only for hits: every process holds all of the dict, and nothing is ever evicted."""
    from UltraDict import UltraDict

    with closing(UltraDict(name=unique_name(), buffer_size=setup.memory_bytes)) as cache:
        yield Store(ULTRA, cache, get="cache[key]", set="cache[key] = value", fast=True)
