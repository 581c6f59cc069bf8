"""Large arrays are copied once each way, and each read's array is its own."""

import tracemalloc

import numpy
import pytest
from object_samples import RECORDS, Box, deeply

from shmcache import EntryTooLarge

LARGE = numpy.arange(75_000.0).reshape(250, 300)


def peak_bytes(function, *arguments):
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("value", [LARGE, LARGE.T, {"id": 1, "in": Box(LARGE)}], ids=range(3))
def test_a_write_makes_no_copy_of_its_own_and_a_read_makes_one(new_cache, value):
    cache = new_cache("4MB")
    cache["k"] = value
    cache.get("k")
    assert peak_bytes(cache.set, "k", value) < 0.1 * LARGE.nbytes
    assert peak_bytes(cache.get, "k") < 1.1 * LARGE.nbytes


@pytest.mark.parametrize("length", [1, 255, 256, 257, 5000])
def test_arrays_are_aligned_writable_and_apart_wherever_they_lie_in_the_ring(cache, length):
    array = numpy.arange(length, dtype=numpy.complex128)
    for shift in range(40):
        cache["k"] = ["x" * shift, array, array[::-1], "after"]
        _, first, second, after = cache["k"]
        assert (first == array).all() and (second == array[::-1]).all() and after == "after"
        assert first.flags.aligned and second.flags.aligned
        first[:] = -1
        assert (second == array[::-1]).all() and (cache["k"][1] == array).all()


def test_fortran_order_is_kept_and_other_strides_become_c_order(cache):
    cache["k"] = [LARGE[:20].T, LARGE[:20, ::2]]
    fortran, strided = cache["k"]
    assert fortran.flags.f_contiguous and strided.flags.c_contiguous


def test_a_small_array_does_not_keep_a_large_value_alive(cache):
    cache["k"] = [bytes(200_000), numpy.zeros(1000)]
    assert len(cache["k"][1].base) == 8000


def test_renaming_one_arrays_fields_affects_no_other(cache):
    cache["k"] = RECORDS
    renamed = cache["k"]
    renamed.dtype["more"].names = ("c", "d")
    renamed.dtype.names = ("x", "y", "z")
    cache["renamed"] = renamed
    assert deeply(cache["k"]) == deeply(RECORDS)
    assert cache["renamed"].dtype == renamed.dtype != RECORDS.dtype


def test_more_dtypes_than_are_remembered(cache):
    value = [numpy.array(["x" * length]) for length in range(1, 300)]
    cache["k"] = value
    assert deeply(cache["k"]) == deeply(value)


def test_an_oversized_view_is_refused_before_it_is_copied(cache):
    with pytest.raises(EntryTooLarge):
        cache["k"] = numpy.broadcast_to(0.0, (1 << 20, 1 << 20))
