"""Writing and reading any kind of value, well or badly, leaves nothing behind."""

import contextlib

import numpy
import pytest
from growth import fails, leaks
from object_samples import OBJECTS, Box
from value_samples import SAMPLES

from shmcache import CacheError, EntryTooLarge
from shmcache.codec import pack, unpack

pytestmark = pytest.mark.linux("has /proc, in which growth is measured")

LIMIT = 1 << 20
EVERYTHING = [*SAMPLES.values(), *OBJECTS.values()]
PARTS = [part for each in EVERYTHING for part in (each if type(each) is list else [each])]
WATCHED = [*PARTS, *map(type, PARTS)]


def test_every_kind_of_value(cache):
    value = [EVERYTHING, numpy.zeros(2000)]

    def write_and_read():
        cache.set("key", value)
        cache.get("key")
        cache.get("key", copy=False)

    assert leaks(write_and_read, 500, WATCHED) == set()


def test_writes_that_fail_inside_each_kind():
    sizes = [len(pack(part, LIMIT)) for part in PARTS]

    def write():
        for part, size in zip(PARTS, sizes, strict=True):
            fails(EntryTooLarge, pack, part, size - 1)
        fails(TypeError, pack, [Box(EVERYTHING), Box({1: object()})], LIMIT)

    assert leaks(write, 300, WATCHED) == set()


def test_reads_that_fail_inside_each_kind():
    packed = [pack([part], LIMIT) for part in PARTS]
    damaged = [bad for data in packed for bad in (data[:-1], data[:-1] + b"\xc1", data + b"\0")]

    def read():
        for data in damaged:
            with contextlib.suppress(CacheError):
                unpack(data)

    assert leaks(read, 200, WATCHED) == set()
