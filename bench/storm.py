"""SIGKILLs busy workers at random moments, and counts what that costs the others.

Every value carries a checksum of its key and contents. Each worker notes the writes that returned
in a ledger outside the cache, so a reader can tell a stale or lost entry from a current one. The
seed fixes the victims, the pauses and the operations; where a kill lands is up to the scheduler.
"""

import argparse
import contextlib
import dataclasses
import faulthandler
import itertools
import json
import mmap
import os
import random
import signal
import struct
import sys
import time
import traceback
import uuid
import zlib
from typing import NoReturn

from shmcache import Cache, CacheFull, LockTimeout

POLICIES = ["allkeys-lru", "allkeys-random", "volatile-lru", "volatile-random", "noeviction"]
FAULTS = ["hangs", "torn_values", "stale_values", "lost_protected", "crashes", "failed_checks"]

HANG_SECONDS = 5
SIZE, SEGMENTS = "2MB", 4
# Keys from 0 have no deadline. The settled ones are written once, and only compaction moves them;
# each owned one has a single writer. The contested ones above them overfill the cache.
SETTLED_KEYS, OWNED_KEYS, CONTESTED_KEYS = 200, 300, 6000
LEDGER_KEYS = SETTLED_KEYS + OWNED_KEYS
KILLS_PER_AUDIT = 100


@dataclasses.dataclass
class Report:
    policy: str
    kills: int
    operations: int
    evictions: int
    refusals: int
    recoveries: int
    # From sending SIGKILL until the victim is dead and a write to each segment has returned, over
    # the kills that left a lock to take over.
    recovery_ms: dict[str, float]
    # The same, without the time that the kernel takes to end the victim.
    after_death_ms: dict[str, float]
    faults: dict[str, int]


def seal(key: int, serial: int, size: int) -> bytes:
    body = struct.pack("<q", serial) * (size // 8 + 1)
    return struct.pack("<I", zlib.crc32(body, key)) + body


def serial_of(key: int, value: object) -> int | None:
    """None if the value is torn, or another key's."""
    if not isinstance(value, bytes) or len(value) < 12:
        return None
    checksum, serial = struct.unpack_from("<Iq", value)
    return serial if checksum == zlib.crc32(value[4:], key) else None


def shared_numbers(count: int) -> memoryview:
    return memoryview(mmap.mmap(-1, 8 * count)).cast("q")


class Client:
    """One seat's use of the cache. Its tallies outlive the processes that take the seat."""

    def __init__(self, cache: Cache, ledger: memoryview, seat: int, seats: int) -> None:
        self.cache, self.ledger = cache, ledger
        self.protecting = not cache.policy.startswith("allkeys")
        self.owned = range(SETTLED_KEYS + seat, LEDGER_KEYS, seats)
        self.counter = f"counter:{seat}"
        names = [*FAULTS, "operations", "refusals", "increments"]
        self.tallies = {name: shared_numbers(1) for name in names}

    def count(self, name: str) -> None:
        self.tallies[name][0] += 1

    def read(self, key: int) -> None:
        acknowledged = self.ledger[key] if key < LEDGER_KEYS else 0
        value = self.cache.get(key)
        if value is None:
            if self.protecting and key < LEDGER_KEYS:
                self.count("lost_protected")
        elif (serial := serial_of(key, value)) is None:
            self.count("torn_values")
        elif serial < acknowledged:
            self.count("stale_values")

    def write_owned(self, key: int, size: int) -> None:
        serial = self.ledger[key] + 1
        self.cache.set(key, seal(key, serial, size))
        self.ledger[key] = serial

    def increment(self) -> None:
        number = self.cache.incr(self.counter)
        if self.protecting and number <= self.tallies["increments"][0]:
            self.count("stale_values")
        self.tallies["increments"][0] = int(number)

    def operate(self, rng: random.Random) -> None:
        choice, key = rng.random(), LEDGER_KEYS + int(rng.random() * CONTESTED_KEYS)
        size = int(rng.random() * (20_000 if rng.random() < 0.03 else 1000))
        if choice < 0.2:
            self.read(int(rng.random() * LEDGER_KEYS))
        elif choice < 0.3:
            self.read(key)
        elif choice < 0.5:
            self.write_owned(rng.choice(self.owned), size)
        elif choice < 0.85:
            self.cache.set(key, seal(key, rng.getrandbits(63), size), rng.choice([0.01, 60, 60]))
        elif choice < 0.9:
            self.cache.delete(key)
        elif choice < 0.95:
            self.cache.touch(key, 60)
        else:
            self.increment()

    def work(self, seed: int, parent: int) -> NoReturn:
        try:
            rng = random.Random(seed)
            while os.getppid() == parent:
                for _ in range(100):
                    try:
                        self.operate(rng)
                    except CacheFull:
                        self.count("refusals")
                    except LockTimeout:
                        self.count("hangs")
                    self.count("operations")
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(1)


class Storm:
    def __init__(self, cache: Cache, workers: int, seed: int) -> None:
        self.cache, self.rng = cache, random.Random(seed)
        self.probes = self._key_for_each_segment()
        ledger = shared_numbers(LEDGER_KEYS)
        self.workers = [Client(cache, ledger, seat, workers) for seat in range(workers)]
        self.auditor = Client(cache, ledger, 0, 1)
        self.pids: dict[int, int] = {}
        self.recovery_seconds: list[float] = []
        self.after_death_seconds: list[float] = []
        for key in range(LEDGER_KEYS):
            self.auditor.write_owned(key, self.rng.randrange(1000))

    def _key_for_each_segment(self) -> list[str]:
        keys: dict[int, str] = {}
        names = (f"probe:{number}" for number in itertools.count())
        while len(keys) < self.cache.segments:
            self.cache.set(key := next(names), 0)
            keys[next(part.index for part in self.cache.segment_stats() if part.entries)] = key
            self.cache.delete(key)
        self.cache.update(dict.fromkeys(keys.values(), 0))
        return list(keys.values())

    def run(self, kills: int) -> Report:
        try:
            for seat in range(len(self.workers)):
                self._start(seat)
            for number in range(1, kills + 1):
                self._kill(self.rng.randrange(len(self.workers)))
                if number % KILLS_PER_AUDIT == 0:
                    self._audit()
        finally:
            recoveries = self.cache.stats().recoveries
            for pid in self.pids.values():
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
        self._audit()
        return Report(
            policy=self.cache.policy,
            kills=kills,
            operations=self._total("operations"),
            evictions=self.cache.stats().evictions,
            refusals=self._total("refusals"),
            recoveries=recoveries,
            recovery_ms=percentiles_ms(self.recovery_seconds),
            after_death_ms=percentiles_ms(self.after_death_seconds),
            faults={name: self._total(name) for name in FAULTS},
        )

    def _total(self, name: str) -> int:
        return sum(client.tallies[name][0] for client in [*self.workers, self.auditor])

    def _start(self, seat: int) -> None:
        seed, parent = self.rng.getrandbits(64), os.getpid()
        self.pids[seat] = os.fork() or self.workers[seat].work(seed, parent)

    def _wait_for_progress(self, seat: int) -> None:
        operations = self.workers[seat].tallies["operations"]
        seen, deadline = operations[0], time.monotonic() + HANG_SECONDS
        while operations[0] == seen:
            if os.waitid(os.P_PID, self.pids[seat], os.WEXITED | os.WNOWAIT | os.WNOHANG):
                return
            if time.monotonic() > deadline:
                self.auditor.count("hangs")
                return
            time.sleep(0.0002)

    def _kill(self, seat: int) -> None:
        pid = self.pids[seat]
        self._wait_for_progress(seat)
        time.sleep(self.rng.random() / 1000)
        recoveries, start = self.cache.stats().recoveries, time.perf_counter()
        os.kill(pid, signal.SIGKILL)
        # It stays a zombie until the cache has recovered, as under a parent that does not reap.
        os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        death = time.perf_counter()
        try:
            for key in self.probes:
                self.cache.set(key, 0)
        except LockTimeout:
            self.auditor.count("hangs")
        end = time.perf_counter()
        if self.cache.stats().recoveries > recoveries:
            self.recovery_seconds.append(end - start)
            self.after_death_seconds.append(end - death)
        _, status = os.waitpid(self.pids.pop(seat), 0)
        if os.waitstatus_to_exitcode(status) != -signal.SIGKILL:
            self.auditor.count("crashes")
        # Before the next worker can write over what this one left.
        for key in self.workers[seat].owned:
            self.auditor.read(key)
        self._start(seat)

    def _audit(self) -> None:
        for key in range(LEDGER_KEYS + CONTESTED_KEYS):
            self.auditor.read(key)
        try:
            if problems := self.cache.check():
                print(*problems, sep="\n", file=sys.stderr)
                self.auditor.count("failed_checks")
        except LockTimeout:
            self.auditor.count("hangs")


def percentiles_ms(seconds: list[float]) -> dict[str, float]:
    ordered = sorted(seconds)
    return {
        name: round(ordered[min(int(share * len(ordered)), len(ordered) - 1)] * 1000, 2)
        for name, share in [("p50", 0.5), ("p99", 0.99), ("max", 1.0)]
        if ordered
    }


def storm(policy: str, kills: int, workers: int, seed: int) -> Report:
    name = f"storm-{uuid.uuid4().hex[:12]}"
    cache = Cache.create(
        name, SIZE, segments=SEGMENTS, policy=policy, hash_seed=1, lock_timeout=HANG_SECONDS
    )
    try:
        return Storm(cache, workers, seed).run(kills)
    finally:
        cache.destroy()


def describe(report: Report) -> str:
    recovery, after_death = (
        ", ".join(f"{name} {value} ms" for name, value in times.items()) or "none"
        for times in (report.recovery_ms, report.after_death_ms)
    )
    faults = ", ".join(f"{name.replace('_', ' ')} {n}" for name, n in report.faults.items())
    return (
        f"{report.policy}: {report.kills:,} kills in {report.operations:,} operations "
        f"({report.evictions:,} evictions, {report.refusals:,} refusals)\n"
        f"  {faults}\n  recoveries {report.recoveries:,}\n"
        f"  recovery time from the signal: {recovery}\n  from the death: {after_death}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.storm", description=__doc__)
    parser.add_argument("--kills", type=int, default=10_000, help="for each policy (10,000)")
    parser.add_argument("--policy", action="append", choices=POLICIES, help="may be repeated")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--json", action="store_true", help="print one object for each policy")
    arguments = parser.parse_args()
    if arguments.kills < 1 or not 1 <= arguments.workers <= 100:
        parser.error("--kills must be at least 1, and --workers from 1 to 100")
    faulthandler.enable()
    failed = False
    for policy in arguments.policy or ["allkeys-lru", "noeviction"]:
        report = storm(policy, arguments.kills, arguments.workers, arguments.seed)
        text = json.dumps(dataclasses.asdict(report)) if arguments.json else describe(report)
        print(text, flush=True)
        failed |= any(report.faults.values())
    return int(failed)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        sys.exit(main())
    sys.exit(130)
