"""`list`: every cache on the machine, whatever state it is in."""

import argparse
import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass

from shmcache import Cache, list_caches
from shmcache._raw import inspect
from shmcache.cli._arguments import Commands
from shmcache.cli._output import describe_error, say, table
from shmcache.cli._stats_view import Sample, fullness, hit_rate
from shmcache.errors import CacheError
from shmcache.units import format_size


@dataclass(frozen=True)
class Unreadable:
    name: str
    error: str


def register(commands: Commands) -> None:
    parser = commands.add(
        "list",
        _list,
        "list the caches on this machine",
        "One that cannot be opened is listed with the reason.",
        takes_name=False,
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print an array, one object a cache")
    form.add_argument("-q", "--quiet", action="store_true", help="print only the names")


def survey(
    names: Iterable[str] | None = None, *, with_segments: bool = False
) -> Iterator[Sample | Unreadable]:
    """Looks at each of the named caches that exists, or at all, in the order of their names."""
    for name in sorted(list_caches() if names is None else names):
        found: Sample | Unreadable
        try:
            with inspect(Cache, name) as cache:
                found = Sample.take(cache, with_segments=with_segments)
        except (CacheError, OSError) as error:
            if isinstance(error, FileNotFoundError) and name not in list_caches():
                continue  # Destroyed since it was listed.
            found = Unreadable(name, describe_error(error))
        yield found


def _list(args: argparse.Namespace) -> None:
    if args.quiet:
        lines = sorted(list_caches())
    elif args.json:
        lines = [json.dumps([_as_object(found) for found in survey()])]
    else:
        heading = ("NAME", "SIZE", "USED", "ENTRIES", "HIT RATE", "PROCESSES", "POLICY")
        lines = table([heading, *map(_row, survey())], "<>>>>><")
    for line in lines:
        say(line)


def _as_object(found: Sample | Unreadable) -> dict[str, object]:
    if isinstance(found, Unreadable):
        return asdict(found)
    return {"name": found.name, "policy": found.policy, "stats": asdict(found.stats)}


def _row(found: Sample | Unreadable) -> tuple[str, ...]:
    if isinstance(found, Unreadable):
        return found.name, f"unreadable: {found.error}"
    stats = found.stats
    return (
        found.name,
        format_size(stats.size),
        f"{fullness(stats.used_bytes, stats.capacity_bytes):.0%}",
        f"{stats.entries:,}",
        hit_rate(stats),
        f"{stats.processes:,}",
        found.policy,
    )
