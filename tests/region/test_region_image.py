"""A region of format version 1 must open whole in every release. Never regenerate the image."""

import gzip
import os

import pytest
from places import FIXTURES
from situations import region_path

from shmcache import Cache
from shmcache._native import LIBC

IMAGE = FIXTURES / "region-v1.gz"
YEAR_2500 = 16725225600
ENTRIES = {
    "bytes": b"\x00\xff",
    "ascii": "plain",
    "text": "na\u00efve \ud800",
    "int": -(2**63),
    "float": 0.1,
    "none": None,
    "true": True,
    "false": False,
    "tree": {"a": [1, 2.5, None]},
    "rich": (2**70, frozenset({1})),
    "large": bytes(range(256)) * 40,
    b"bytes": "a bytes key",
    7: "an int key",
    **{f"filler:{index}": bytes([index]) * index for index in range(200)},
}


@pytest.fixture
def stored(name):
    if LIBC != "glibc":
        pytest.skip("the image was made with glibc")
    fd = os.open(region_path(name), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with open(fd, "wb") as file:
        file.write(gzip.decompress(IMAGE.read_bytes()))
    with Cache.attach(name, serializer="pickle") as cache:
        yield cache


def test_a_version_1_region_opens_whole(stored):
    assert stored.check() == []
    assert dict(stored.items()) == {**ENTRIES, "pickled": 1 + 2j, "timed": "until 2500"}
    assert stored.get_entry("timed").expires_at == YEAR_2500
    assert stored.key_hits("ascii") == 3
    assert (stored.size, stored.segments, stored.policy) == (256 * 1024, 2, "volatile-lru")
    assert (stored.stats().hits, stored.stats().misses) == (3, 1)


def test_a_version_1_region_takes_writes_and_a_resize(stored):
    for index in range(5000):
        stored.set(index + 100, b"x" * 100, ttl=600)
    stored.resize("1MB")
    assert stored.get_many(ENTRIES) == ENTRIES
    assert stored.check() == []
