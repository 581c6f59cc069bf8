"""Measures what grows in a process while it repeats an action."""

import array
import ctypes
import gc
import os
import sys
import threading
from pathlib import Path

from cache_files import DIRECTORY
from processes import in_child

from shmcache import Cache


class _Mallinfo(ctypes.Structure):
    _fields_ = [(f"field{index}", ctypes.c_size_t) for index in range(10)]


_mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None)
if _mallinfo:
    _mallinfo.restype = _Mallinfo


def heap_bytes():
    """What malloc has handed out, or failing that the resident size."""
    if not _mallinfo:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    heap = _mallinfo()
    return heap.field4 + heap.field7  # hblkhd and uordblks


def usage(objects):
    # It keeps the names of attributes alive.
    getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
    gc.collect()
    return {
        "descriptors": len(os.listdir("/proc/self/fd")),
        "threads": threading.active_count(),
        "regions and semaphores": Path("/proc/self/maps").read_text().count(f"{DIRECTORY}/"),
        "objects": sys.getallocatedblocks(),
        "heap": heap_bytes(),
        "references": array.array("q", map(sys.getrefcount, objects)),  # Holds no objects.
    }


def growth(action, times, objects=()):
    """What has grown after that many calls, and a tenth as many to warm up."""
    objects = [None, True, False, ..., Cache, *objects]
    gc.freeze()
    for _ in range(times // 10):
        action()
    before = usage(objects)
    for _ in range(times):
        action()
    after = usage(objects)
    # A leak in each call is at least one object, one reference or 32 bytes of heap.
    few = min(times // 2, 200)
    noise = {"objects": few, "heap": max(times // 2, 16384)}
    drift = map(int.__sub__, after.pop("references"), before.pop("references"))
    grown = {what for what in before if after[what] - before[what] > noise.get(what, 0)}
    if any(abs(change) > few for change in drift):
        grown.add("references")
    return grown


def leaks(action, times, objects=()):
    return in_child(growth, action, times, objects)


def fails(error, function, *args, **options):
    try:
        function(*args, **options)
    except error:
        return
    raise AssertionError(f"{function} did not raise {error}")
