"""What a name leads to: creating, attaching to and destroying its region.

Attaching to a healthy cache takes no lock. Everything else happens under the name's lock, in an
order that lets whoever takes that lock next finish or undo the work of a process that died.
"""

import contextlib
import errno
import itertools
import os
import stat
import time
from collections.abc import Iterator

from shmcache import _forks, layout
from shmcache._claims import ReentrantClaim, pauses
from shmcache._files import (
    Access,
    Files,
    Memory,
    Trust,
    inode_of,
    no_access,
    remove,
    status_of,
    user_name,
)
from shmcache._header import Header, damaged
from shmcache._native import LockFile
from shmcache._options import DEFAULT_MODE, RegionOptions, check_name
from shmcache._region import Region
from shmcache.errors import CacheExists, CacheNotFound
from shmcache.layout import HEADER, Phase

# Reserving many gigabytes takes a while.
_NAME_TIMEOUT = 60.0
# Root makes a file and then gives it away. Its new owner may look in between.
_HANDOVER_TIMEOUT = 1.0
# The name's lock does not keep out `rm`, nor a signal handler that uses the cache.
_ATTEMPTS = 20


def open_region(
    name: str, trust: Trust, options: RegionOptions | None, *, exclusive: bool = False
) -> tuple[Region, bool]:
    """Attach, or create if there are `options`. Also says whether it created."""
    _forks.notice()
    files = Files(name)
    region, created = _attach_healthy(files, trust), False
    if not region and (options or status_of(files.region)):
        region, created = _open_persistently(files, trust, options)
    if not region:
        raise _not_found(name)
    if exclusive and not created:
        raise CacheExists(
            f"cache {name!r} already exists; open it with Cache({name!r}), or destroy it first"
        )
    return region, created


def _open_persistently(
    files: Files, trust: Trust, options: RegionOptions | None
) -> tuple[Region | None, bool]:
    for pause in itertools.islice(pauses(), _ATTEMPTS - 1):
        with contextlib.suppress(FileNotFoundError, FileExistsError):
            region, created = _open_or_create(files, trust, options)
            if not region or (region.is_usable() and (not created or region.has_the_name())):
                return region, created
            del region  # Its pages may be needed for the next.
        time.sleep(pause)
    return _open_or_create(files, trust, options)


def _open_or_create(
    files: Files, trust: Trust, options: RegionOptions | None
) -> tuple[Region | None, bool]:
    had_lock = status_of(files.lock) is not None
    with _name_lock(files, trust) as lock_file:
        try:
            region = _settle(files, trust, lock_file, replace=bool(options))
            if not region and options:
                return _create(files, trust, lock_file, options), True
            return region, False
        finally:
            _tidy(files, lock_file, made_lock=not had_lock)


def _tidy(files: Files, lock_file: LockFile, *, made_lock: bool) -> None:
    """Leave no files without a region, and no lock file that would shut its owner out."""
    if inode_of(files.lock) != lock_file.inode():
        return
    region = status_of(files.region)
    if not region:
        with contextlib.suppress(PermissionError):
            remove(files.successor)
        with contextlib.suppress(PermissionError):
            files.remove_semaphores()
    if not region or (made_lock and os.fstat(lock_file.fileno()).st_uid != region.st_uid):
        with contextlib.suppress(PermissionError):
            remove(files.lock)


def destroy(name: str) -> bool:
    """Remove a cache and its locks, even a damaged one. Return whether there was one."""
    _forks.notice()
    files, anyone = Files(check_name(name)), Trust(anyone=True)
    status = status_of(files.region) or status_of(files.lock)
    if status and os.geteuid() not in (0, status.st_uid):
        raise PermissionError(
            errno.EPERM,
            f"cache {name!r} belongs to {user_name(status.st_uid)}; "
            "destroy it as that user or as root",
        )
    if (lock := status_of(files.lock)) and not stat.S_ISREG(lock.st_mode):
        remove(files.lock)
    with _name_lock(files, anyone):
        existed = status_of(files.region) is not None
        _retire(files.region)
        _retire(files.successor)
        files.remove_all()
    return existed


def _not_found(name: str) -> CacheNotFound:
    return CacheNotFound(
        f"there is no cache {name!r}; see `shmcache list`, or create it with Cache({name!r}) or "
        "`shmcache create`"
    )


def _open_lock_file(files: Files, trust: Trust, *, create: bool) -> LockFile:
    status = trust.check_if_present(files.lock)
    try:
        lock_file = LockFile(files.lock, create)
    except PermissionError:
        if status:
            raise no_access(files.lock, status) from None
        raise
    trust.check(files.lock, os.fstat(lock_file.fileno()))
    return lock_file


def _await_lock_file(files: Files, trust: Trust) -> LockFile:
    deadline = time.monotonic() + _HANDOVER_TIMEOUT
    for pause in pauses():
        before = status_of(files.lock)
        try:
            return _open_lock_file(files, trust, create=True)
        except PermissionError:
            if (before and before.st_uid != 0) or time.monotonic() >= deadline:
                break
        time.sleep(pause)
    return _open_lock_file(files, trust, create=True)


@contextlib.contextmanager
def _name_lock(files: Files, trust: Trust) -> Iterator[LockFile]:
    while True:
        lock_file = _await_lock_file(files, trust)
        with ReentrantClaim(lock_file, layout.NAME_BYTE) as claim:
            claim.wait(_NAME_TIMEOUT, f"another process is creating cache {files.name!r}")
            # Otherwise it was destroyed while we waited.
            if inode_of(files.lock) == lock_file.inode():
                yield lock_file
                return


def _phase(files: Files, memory: Memory) -> tuple[Phase, int]:
    state = HEADER.read(memory.view, "state")
    if state & layout.STATE_PHASE_MASK > max(Phase):
        raise damaged(files.name, "its header has an impossible state")
    return Phase(state & layout.STATE_PHASE_MASK), state >> layout.STATE_DETAIL_SHIFT


def _attach_healthy(files: Files, trust: Trust) -> Region | None:
    if not (status := trust.check_if_present(files.region, is_region=True)):
        return None
    if region := Region.mapped(files, status.st_ino):
        return region
    try:
        memory = files.open_memory(files.region, trust)
        header = Header.read(files.name, memory.view) if memory else None
    except PermissionError:
        # Root may be about to hand a new file over.
        if status.st_size:
            raise
        return None
    if not memory or not header or _phase(files, memory)[0] > Phase.MIRRORING:
        return None
    try:
        lock_file = _open_lock_file(files, trust, create=False)
        if (
            HEADER.read(memory.view, "lock_inode") == lock_file.inode()
            and memory.mark_in_use()
            and files.has_semaphores(header.geometry.segments, trust)
        ):
            region = Region(files, memory, header, lock_file)
    except (FileNotFoundError, PermissionError):
        # It may be passing. If not, it comes again under the name's lock.
        return None
    return region if region and region.is_usable() else None


def _settle(files: Files, trust: Trust, lock_file: LockFile, *, replace: bool) -> Region | None:
    """Attach after finishing what others left. None if the name has no usable region."""
    path, expected_id, found = files.region, None, False
    while memory := files.open_memory(path, trust):
        header, found = Header.read(files.name, memory.view), True
        if not header or expected_id not in (None, header.region_id):
            break
        if expected_id is not None:
            # Only the owner may rename. Until it does, others use the successor where it is.
            with contextlib.suppress(PermissionError):
                files.remove_semaphores(header.geometry.segments)
                os.rename(files.successor, files.region)
                path = files.region
        phase, detail = _phase(files, memory)
        if phase == Phase.RESIZED and path == files.region:
            path, expected_id = files.successor, detail
            continue
        if phase > Phase.MIRRORING:
            break
        status = memory.status
        access = Access(status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode))
        if HEADER.read(memory.view, "lock_inode") != lock_file.inode():
            # Its users hold their rows in a lock file that is gone, so they would look dead.
            if not memory.is_unused():
                break
            access.apply(lock_file.fileno())
            HEADER.write(memory.view, "lock_inode", lock_file.inode())
        if region := Region.mapped(files, status.st_ino):
            return region
        if not files.has_semaphores(header.geometry.segments, trust):
            files.make_semaphores(header.geometry, access, trust)
        memory.mark_in_use()
        return Region(files, memory, header, lock_file)
    if replace:
        trust.check_if_present(files.successor)
        remove(files.successor)
        if found:
            _retire(files.region)
            remove(files.region)
    return None


def _create(files: Files, trust: Trust, lock_file: LockFile, options: RegionOptions) -> Region:
    header = Header.new(options)
    access = Access(
        uid=os.geteuid() if trust.owner is None else trust.owner,
        gid=-1 if options.group is None else options.group,
        mode=options.mode or DEFAULT_MODE,
    )
    try:
        access.apply(lock_file.fileno())
        files.make_semaphores(header.geometry, access, trust)
        return Region.create(files, files.region, header, access, lock_file)
    except FileExistsError:
        raise  # Not ours to remove.
    except BaseException:
        if inode_of(files.lock) == lock_file.inode():
            with contextlib.suppress(PermissionError):
                remove(files.region)
        raise


def _retire(path: str) -> None:
    """Tell every attached process at once, with a one-byte write, that the region is gone."""
    status = status_of(path)
    if status and stat.S_ISREG(status.st_mode) and status.st_size >= HEADER.size:
        with contextlib.suppress(OSError):
            fd = os.open(path, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                os.pwrite(fd, bytes([Phase.DESTROYED]), HEADER.offsets["state"])
            finally:
                os.close(fd)
