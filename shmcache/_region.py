"""One region, mapped into this process and shared by all its handles.

It is unmapped when the last reference goes, so a call in progress outlives `close` and `resize`.
"""

import contextlib
import os
import stat
import time
import weakref
from collections.abc import Callable

from shmcache import layout
from shmcache._claims import Claim
from shmcache._failures import Status, failure
from shmcache._files import Access, Files, Memory, Trust, inode_of, remove, status_of
from shmcache._header import Header, damaged
from shmcache._native import Engine, LockFile
from shmcache._options import RegionOptions
from shmcache.errors import CacheError
from shmcache.layout import HEADER, Abort, Flag, Phase

_mapped: "weakref.WeakValueDictionary[int, Region]" = weakref.WeakValueDictionary()


class Region:
    def __init__(self, files: Files, memory: Memory, header: Header, lock_file: LockFile) -> None:
        semaphores = [files.semaphore_name(index) for index in range(header.geometry.segments)]
        try:
            self.engine = Engine(memory, memory.view, lock_file, semaphores)
        except ValueError as error:
            raise damaged(files.name, str(error)) from None
        memory.close_descriptor()
        self.files = files
        self.memory = memory
        self.header = header
        self.geometry = header.geometry
        self.lock_file = lock_file
        self.inode = memory.status.st_ino
        self._fixed_header = bytes(memory.view[: layout.FIXED_HEADER_BYTES])
        _mapped[self.inode] = self

    @staticmethod
    def mapped(files: Files, inode: int) -> "Region | None":
        region = _mapped.get(inode)
        return region if region and region.files.name == files.name and region.is_usable() else None

    @classmethod
    def create(
        cls, files: Files, path: str, header: Header, access: Access, lock_file: LockFile
    ) -> "Region":
        """The semaphores must exist. On failure the caller removes the file."""
        memory = files.create_memory(path, header.geometry.size, access)
        memory.mark_in_use()
        packed, mark = header.pack(), len(layout.MAGIC)
        memory.view[mark : len(packed)] = packed[mark:]
        HEADER.write(memory.view, "lock_inode", lock_file.inode())
        # A kill before this store leaves a file that the next creator replaces.
        memory.view[:mark] = packed[:mark]
        return cls(files, memory, header, lock_file)

    @property
    def phase(self) -> int:
        return self.engine.state() & layout.STATE_PHASE_MASK

    def is_usable(self) -> bool:
        return (
            self.phase <= Phase.MIRRORING
            and inode_of(self.files.lock) == self.lock_file.inode()
            and self.lock_file.intact()
        )

    def has_the_name(self) -> bool:
        return inode_of(self.files.region) == self.inode

    def access(self) -> Access:
        status = status_of(self.files.region)
        if not status or status.st_ino != self.inode:
            status = self.memory.status
        return Access(status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode))

    def options(self, *, chosen_only: bool) -> RegionOptions:
        """With `chosen_only`, leaves out what follows from the size."""
        geometry, flags, access = self.geometry, self.header.flags, self.access()

        def kept(flag: Flag, value: int) -> int | None:
            return value if flag in flags or not chosen_only else None

        return RegionOptions(
            size=geometry.size,
            segments=kept(Flag.CHOSE_SEGMENTS, geometry.segments),
            max_entries=kept(Flag.CHOSE_MAX_ENTRIES, geometry.max_entries),
            max_processes=kept(Flag.CHOSE_MAX_PROCESSES, geometry.max_processes),
            policy=self.header.policy,
            track_key_hits=Flag.TRACK_KEY_HITS in flags,
            hash_seed=self.header.hash_seed,
            mode=access.mode & 0o775 | 0o600,
            group=access.gid,
        )

    def renew(self, *, join: bool) -> None:
        """Make sure of our row, and let the engine trust the name for another second."""
        self.tend_resize()
        if (status := self.engine.renew(join)) < 0:
            raise failure(self.files.name, self.header, status, 0, 0)

    def step(self, action: Callable[[], int], timeout: float) -> int:
        """Run one of the engine's steps, waiting for its lock. May return Status.MOVED."""
        deadline = time.monotonic() + timeout
        while (status := action()) < 0:
            if status == Status.MOVED:
                self.tend_resize()
                if self.phase != Phase.MIRRORING:
                    break
                continue
            late = time.monotonic() >= deadline
            pid = self.engine.wait() if status == Status.BUSY else 0
            if status != Status.BUSY or (late and pid):
                raise failure(self.files.name, self.header, status, pid, timeout)
        return status

    def tend_resize(self) -> None:
        """Map the successor of a resize in progress, or clear up after a dead resizer."""
        if self.phase == Phase.MIRRORING or status_of(self.files.successor):
            with Claim(self.lock_file, layout.RESIZE_BYTE) as claim:
                if claim.take():
                    self.abandon_resize()
        state = self.engine.state()
        successor = None
        if state & layout.STATE_PHASE_MASK == Phase.MIRRORING:
            with contextlib.suppress(OSError, CacheError):
                successor = self._map_successor(state >> layout.STATE_DETAIL_SHIFT)
            if not successor:
                self.engine.swap_state(state, Abort.STALLED << layout.STATE_DETAIL_SHIFT)
        self.engine.mirror_to(successor.engine if successor else None)
        self._successor = successor

    def abandon_resize(self) -> None:
        """Needs the resizer's claim. Does nothing once the resize has committed."""
        state = self.engine.state()
        if state & layout.STATE_PHASE_MASK == Phase.MIRRORING:
            self.engine.swap_state(state, Phase.ACTIVE)
        if self.phase == Phase.ACTIVE and self.has_the_name():
            # Only the owner may remove files from /dev/shm.
            with contextlib.suppress(PermissionError):
                self.files.remove_semaphores(self.geometry.segments)
                remove(self.files.successor)

    def header_is_intact(self) -> bool:
        fixed = self.memory.view[: layout.FIXED_HEADER_BYTES] == self._fixed_header
        lock_inode: int = HEADER.read(self.memory.view, "lock_inode")
        return fixed and lock_inode == self.lock_file.inode() and self.phase <= max(Phase)

    def mend_header(self) -> None:
        """Put back the header that this process saw when it attached."""
        if not self.header_is_intact():
            self.memory.view[: layout.FIXED_HEADER_BYTES] = self._fixed_header
            HEADER.write(self.memory.view, "lock_inode", self.lock_file.inode())
            if self.phase > max(Phase):
                self.engine.swap_state(self.engine.state(), Phase.ACTIVE)

    def _map_successor(self, region_id: int) -> "Region | None":
        successor = Region.mapped(self.files, inode_of(self.files.successor) or 0)
        if not successor:
            trust = Trust(owner=self.access().uid)
            memory = self.files.open_memory(self.files.successor, trust)
            header = Header.read(self.files.name, memory.view) if memory else None
            if not memory or not header or not memory.mark_in_use():
                return None
            if not self.files.has_semaphores(header.geometry.segments, trust):
                return None
            successor = Region(self.files, memory, header, self.lock_file)
        return successor if successor.header.region_id == region_id else None


def may_replace(access: Access) -> bool:
    return os.geteuid() in (0, access.uid)
