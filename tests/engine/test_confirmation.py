"""A reader that is overtaken in mid-copy returns a whole value, and only because it confirms.

Both tests run one stress. It stops the reader with a signal, so it needs no second free core.
"""

import os
import signal

import builds
import pytest
from processes import Children, shared_numbers, wait_until
from situations import needs_waitid

import shmcache

pytestmark = needs_waitid

ROUNDS = 150
CONFIRMATION = "return word_get(&segment->control->tail) - read->tail <= ahead;"
UNCONFIRMED = builds.Variant(
    "unconfirmed", ("-O0",), (("native/engine/read.h", CONFIRMATION, "return true;"),)
)
READS, WRONG = 0, 1

READERS = {
    "get": lambda cache, buffer: cache.get("key"),
    "peek": lambda cache, buffer: cache.peek("key"),
    "get_into": lambda cache, buffer: cache.get_into("key", buffer) and buffer,
}


def wrong_reads(cache, package, read, rounds):
    """Stops a reader again and again, and each time writes a lap of the ring beneath it."""
    values = [bytes([fill]) * (cache.max_entry_size // 2) for fill in range(1, 32)]
    lap = cache.size // len(values[0]) + 1
    counts = shared_numbers(2)
    cache["key"] = values[0]

    def reader():
        own, buffer = package().Cache.attach(cache.name), bytearray(len(values[0]))
        while True:
            value = read(own, buffer)
            counts[WRONG] += not value or value != values[(value[0] - 1) % len(values)]
            counts[READS] += 1

    def let_it_read(child):
        before = counts[READS]
        wait_until(lambda: counts[READS] > before + 1 or child.done())
        if child.done():
            child.result()

    with Children() as children:
        child = children.start(reader)
        let_it_read(child)
        for done in range(rounds):
            os.kill(child.pid, signal.SIGSTOP)
            os.waitid(os.P_PID, child.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            for serial in range(done * lap, (done + 1) * lap):
                cache["key"] = values[serial % len(values)]
            os.kill(child.pid, signal.SIGCONT)
            let_it_read(child)
            if counts[WRONG]:
                break
    return counts[WRONG]


@pytest.mark.parametrize("method", READERS)
def test_an_overtaken_reader_returns_a_whole_value(cache, method):
    assert wrong_reads(cache, lambda: shmcache, READERS[method], ROUNDS) == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", READERS)
@pytest.mark.long
def test_without_the_confirmation_it_returns_torn_values(cache, method, tmp_path_factory):
    directory = builds.shared(tmp_path_factory, UNCONFIRMED)
    assert wrong_reads(cache, lambda: builds.switch_to(directory), READERS[method], ROUNDS) > 0
