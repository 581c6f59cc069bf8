"""Child processes, signals between them that survive a kill, and values that show damage."""

import mmap
import multiprocessing
import struct
import time
import traceback
import zlib

PATIENCE_SECONDS = 60


def wait_until(condition, seconds=PATIENCE_SECONDS):
    """Polls until `condition()` is true, and returns that result."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting after {seconds} s"
        time.sleep(0.001)
    return result


def shared_numbers(count):
    """Zeroed integers that forked children share. They have no lock for a kill to leave taken."""
    return memoryview(mmap.mmap(-1, 8 * count)).cast("q")


class Flag:
    """An event for forked children, likewise without a lock."""

    def __init__(self):
        self._cell = shared_numbers(1)

    def __bool__(self):
        return bool(self._cell[0])

    def set(self):
        self._cell[0] = 1

    def wait(self):
        wait_until(lambda: self)


def _report(pipe, function, args):
    try:
        pipe.send((True, function(*args)))
    except BaseException:
        pipe.send((False, traceback.format_exc()))


class Child:
    """Runs `function(*args)` in another process. Under fork it may be a closure."""

    def __init__(self, function, *args, method="fork"):
        context = multiprocessing.get_context(method)
        self._pipe, theirs = context.Pipe(duplex=False)
        self._process = context.Process(target=_report, args=(theirs, function, args))
        self._process.start()
        theirs.close()
        self.pid = self._process.pid

    def done(self):
        """Whether it has returned, raised or died."""
        return self._pipe.poll()

    def result(self):
        """Waits for its return value. Fails with its traceback if it raised."""
        assert self._pipe.poll(PATIENCE_SECONDS), f"child {self.pid} hangs"
        try:
            returned, value = self._pipe.recv()
        except EOFError:
            self._process.join()
            raise AssertionError(f"child died with status {self._process.exitcode}") from None
        self._process.join(PATIENCE_SECONDS)
        assert returned, f"child {self.pid} raised:\n{value}"
        return value

    def kill(self):
        """SIGKILLs and reaps it. Fails if it had already raised or crashed."""
        if self.done():
            self.result()
        self._end()

    def _end(self):
        self._process.kill()
        self._process.join()
        self._pipe.close()


class Children:
    """Starts children, and kills those that are left when the `with` block ends."""

    def __init__(self):
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for child in self._started:
            child._end()

    def start(self, function, *args, method="fork"):
        self._started.append(Child(function, *args, method=method))
        return self._started[-1]


def in_child(function, *args, method="fork"):
    """What `function(*args)` returns in another process."""
    with Children() as children:
        return children.start(function, *args, method=method).result()


def race(count, function):
    """Runs `function(index)` in `count` forked children, released together. Lists the results."""
    ready = shared_numbers(count)

    def run(index):
        ready[index] = 1
        wait_until(lambda: all(ready))
        return function(index)

    with Children() as children:
        started = [children.start(run, index) for index in range(count)]
        return [child.result() for child in started]


def sealed(key, serial, size):
    """A value of `size` bytes, 12 at least, that only this key and serial number can have."""
    body = (struct.pack("<q", serial) * (size // 8 + 1))[: max(size, 12) - 4]
    return struct.pack("<I", zlib.crc32(body, zlib.crc32(repr(key).encode()))) + body


def unseal(key, value):
    """The serial number of a sealed value. Fails if it is missing, torn or another key's."""
    assert isinstance(value, bytes) and len(value) >= 12, f"{key!r} holds {value!r}"
    checksum, serial = struct.unpack_from("<Iq", value)
    expected = zlib.crc32(value[4:], zlib.crc32(repr(key).encode()))
    assert checksum == expected, f"{key!r} holds {len(value)} bytes that were not written to it"
    return serial
