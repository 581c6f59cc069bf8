"""Driver: `crash_mutations NAME MODE SCENARIO` dies at each crash point of one mutation.

MODE is "plain"; "repair", where a second victim dies at each point of each repair; or "mirrored"
or "mirrored-repair", the same in the middle of a resize. Prints the number of kills.
"""

import contextlib
import dataclasses
import sys
from functools import partial

import crashing
from crash_scenarios import COUNTEREXAMPLE, SCENARIOS
from crashing import at_point, contents, each_point, victim

import shmcache
from shmcache import layout
from shmcache.layout import CONTROL


def segments_of(cache):
    region = cache._current()
    return region.memory.view[region.geometry.segments_offset :]


def effects(geometry, old, new):
    """What happened between two images of the segments that no counter shows."""
    found, written = set(), 0
    for start in range(0, geometry.segments * geometry.segment_bytes, geometry.segment_bytes):
        heads = [CONTROL.read(image, "head", start) for image in (old, new)]
        if heads[0] >> 32 != heads[1] >> 32 and heads[1] & 0xFFFFFFFF:
            found.add("wrapped")
        table = slice(start + geometry.slots_offset, start + geometry.ghosts_offset)
        written += old[table] != new[table]
        pairs = zip(*(memoryview(image[table]).cast("Q") for image in (old, new)), strict=True)
        staying = [(a, b) for a, b in pairs if a and not (a ^ b) & layout.SLOT_TAG_MASK]
        overwrites = [CONTROL.read(i, "books", start)[layout.Book.OVERWRITES] for i in (old, new)]
        if sum(bool((a ^ b) & 0xFFFFFFFF) for a, b in staying) > overwrites[1] - overwrites[0]:
            found.add("moved")
        if any(~a & b & layout.SLOT_HOT for a, b in staying):
            found.add("promoted")
    return found | ({"two segments"} if written == 2 else set())


class Trials:
    def __init__(self, name, scenario):
        self.name, self.scenario, self.cache = name, scenario, None
        self.renew()
        scenario.prepare(self.cache)
        for turn in range(500):
            if self.rehearse(in_child=False) and self.rehearse(in_child=True):
                return
            scenario.advance(self.cache, turn)
        raise AssertionError(f"the scenario never shows {scenario.shows}")

    def renew(self):
        if self.cache:
            self.cache.destroy()
        options = {**crashing.TINY, "segments": 1, **self.scenario.options}
        self.cache = shmcache.Cache(self.name, **options)

    def rehearse(self, in_child):
        """Notes the state to start from, and says whether the mutation takes the right path."""
        cache, memory = self.cache, segments_of(self.cache)
        self.image, self.before, self.stats = bytes(memory), contents(cache), cache.stats()
        # A child is slower, but has the random state that each victim will have.
        with victim(self.act) if in_child else contextlib.nullcontext(self.act()):
            self.after, stats = contents(cache), dataclasses.asdict(cache.stats())
        shown = effects(cache._current().geometry, self.image, bytes(memory))
        shown |= {field for field in stats if stats[field] > getattr(self.stats, field)}
        memory[:] = self.image
        return shown >= set(self.scenario.shows)

    def act(self):
        self.scenario.act(self.cache)

    def assert_old_or_new(self, found):
        changes = self.scenario.changes
        for key in {*self.before, *found, *changes}:
            allowed = [self.before.get(key)]
            if key in changes:
                allowed.append(changes[key])
            elif self.may_evict(key):
                allowed.append(None)
            assert found.get(key) in allowed, f"{key!r} is neither old nor new: {found.get(key)}"
        if self.scenario.one_stays:
            assert any(
                found.get(key) in [new for new in changes.values() if new] for key in changes
            )

    def may_evict(self, key):
        policy = self.cache.policy
        if key not in self.before or policy == "noeviction":
            return False
        if policy.startswith("volatile") and self.before[key][1] is None:
            return False
        return policy.endswith("random") or key not in self.after

    def verify(self, seen, killed):
        """`seen` is what a reader got before anyone had repaired the segment."""
        cache, changes = self.cache, self.scenario.changes
        self.assert_old_or_new(seen)
        crashing.assert_clean(cache)
        found, stats = contents(cache), cache.stats()
        self.assert_old_or_new(found)
        # Only a clear goes on in the repair.
        assert found == seen or (set(changes) == set(self.before) and set(found) < set(seen))

        def rise(*fields):
            return sum(getattr(stats, field) - getattr(self.stats, field) for field in fields)

        landed = [key for key in changes if found.get(key) == changes[key]]
        evicted = [key for key in self.before if key not in found and key not in changes]
        assert killed or len(landed) == len(changes), landed
        assert rise("sets", "touches", "deletes") == len(landed), (stats, landed)
        assert rise("evictions") == len(evicted), (stats, evicted)
        assert bool(rise("recoveries")) == killed, stats
        crashing.assert_still_works(cache)

    def run(self, points, mirrored):
        """A victim dies in the mutation, and then one in the repair, if there are two points.
        Returns whether the last of them was killed."""
        if mirrored:
            self.renew()
        segments_of(self.cache)[:] = self.image
        killed, seen = [], []

        def strike(done=0, total=0):
            if done == total and not killed:
                for point, action in zip(points, [self.act, self.lock_each], strict=False):
                    with victim(at_point(point, action, self.cache)) as died:
                        killed.append(died)
                        seen.append(contents(self.cache))
                        if len(killed) == len(points) and not mirrored:
                            self.verify(seen[-1], killed[0])

        if mirrored:
            # Everything has been copied by then, so only the mirror can bring the change across.
            self.cache.resize("320KB", max_entries=200, progress=strike)
            assert self.cache.size == 320 * 1024
            self.verify(seen[-1], killed[0])
        else:
            strike()
        return killed[-1]

    def lock_each(self):
        region = self.cache._current()
        copy = bytearray(region.geometry.segment_bytes)
        for index in range(region.geometry.segments):
            region.step(partial(region.engine.copy_segment, index, copy), 5)


def main(name, mode, scenario):
    trials = Trials(name, COUNTEREXAMPLE if scenario == "counterexample" else SCENARIOS[scenario])
    mirrored = mode.startswith("mirrored")
    kills = each_point(lambda point: trials.run([point], mirrored))
    if mode.endswith("repair"):
        repairs = []
        # A mirrored trial builds two regions, and has a long repair.
        for first in range(1, kills + 1, 7 if mirrored else 1):
            with crashing.noting(f"in the repair after crash point {first}"):
                repairs.append(
                    each_point(lambda at, first=first: trials.run([first, at], mirrored))
                )
        # Taking the lock over and releasing it are two points, even with nothing to repair.
        assert min(repairs) >= 2 and max(repairs) > 2, repairs
        kills = sum(repairs)
    print(kills)


if __name__ == "__main__":
    main(*sys.argv[1:])
