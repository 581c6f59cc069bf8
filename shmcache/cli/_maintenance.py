"""The commands that walk a whole cache: `clear`, `purge`, `check`, `save` and `load`."""

import argparse
from contextlib import suppress

from shmcache import Cache
from shmcache._raw import inspect
from shmcache.cli._arguments import Commands
from shmcache.cli._output import Failure, counted, say
from shmcache.cli._progress import Progress


def register(commands: Commands) -> None:
    commands.add("clear", _clear, "delete every entry", "The cache stays, and stays in use.")
    commands.add(
        "purge",
        _purge,
        "remove the expired entries",
        "They are never served in any case, but count as entries until they are removed.",
    )
    commands.add(
        "check",
        _check,
        "look for damage",
        "It prints each broken invariant and fails if there is one. The cache can stay in use.",
    )
    parser = commands.add(
        "save",
        _save,
        "write the entries to a snapshot file",
        "The file has mode 0600, and replaces an earlier one only when it is complete.",
        examples=("myapp myapp.snapshot",),
    )
    parser.add_argument("path", metavar="FILE", help="the snapshot to write")
    parser = commands.add(
        "load",
        _load,
        "add the entries of a snapshot file",
        "The cache must exist, and may be of any size. A damaged file changes nothing.",
        examples=("myapp myapp.snapshot",),
    )
    parser.add_argument("path", metavar="FILE", help="the snapshot to read")


def _clear(args: argparse.Namespace) -> None:
    with inspect(Cache, args.name) as cache:
        cache.clear()
    say(f"cleared {args.name}")


def _purge(args: argparse.Namespace) -> None:
    with inspect(Cache, args.name) as cache, Progress("purging") as progress:
        purged = cache.purge_expired(progress=progress)
    say(f"purged {counted(purged, 'expired entry', 'expired entries')}")


def _check(args: argparse.Namespace) -> None:
    with inspect(Cache, args.name) as cache, Progress("checking") as progress:
        problems = cache.check(progress=progress)
    if not problems:
        say(f"{args.name} is healthy")
        return
    with suppress(BrokenPipeError):  # `check | head` must still fail.
        for problem in problems:
            say(problem)
    raise Failure(
        f"cache {args.name!r} has {counted(len(problems), 'problem', 'problems')}; "
        "clear it, or destroy it if that does not help"
    )


def _save(args: argparse.Namespace) -> None:
    with inspect(Cache, args.name) as cache, Progress("saving") as progress:
        saved = cache.save(args.path, progress=progress)
    say(f"saved {counted(saved)} to {args.path}")


def _load(args: argparse.Namespace) -> None:
    with inspect(Cache, args.name) as cache, Progress("loading") as progress:
        loaded = cache.load(args.path, progress=progress)
    say(f"loaded {counted(loaded)} from {args.path}")
