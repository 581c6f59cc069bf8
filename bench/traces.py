"""Request traces: read from files, or generated."""

import lzma
import random
from dataclasses import dataclass
from pathlib import Path

from bench.workload import zipf


@dataclass(frozen=True)
class Trace:
    name: str
    keys: list[int]
    # Each key's value size in bytes, if the trace has sizes.
    sizes: dict[int, int] | None = None


def read_trace(path: Path) -> Trace:
    """Read a plain or .xz file with one request a line: an integer key, then perhaps a size.

    A key keeps the size of its first request.
    """
    keys: list[int] = []
    sizes: dict[int, int] = {}
    columns = 0
    try:
        with lzma.open(path) if path.suffix == ".xz" else path.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                if not (fields := line.split()):
                    continue
                columns = columns or min(len(fields), 2)
                if len(fields) != columns or not all(map(bytes.isdigit, fields)):
                    raise ValueError(
                        f"{path}, line {number}: found {line[:40]!r}; each line needs an unsigned "
                        "integer key, and either every line or none a size in bytes"
                    )
                keys.append(int(fields[0]))
                if columns == 2:
                    sizes.setdefault(keys[-1], int(fields[1]))
    except (lzma.LZMAError, EOFError) as error:
        raise ValueError(f"{path} is not a whole .xz file: {error}") from error
    if not keys:
        raise ValueError(f"{path} has no requests; write one integer key a line")
    return Trace(path.name.removesuffix(".xz").removesuffix(".txt"), keys, sizes or None)


def zipf_and_scan(requests: int = 400_000, seed: int = 1) -> Trace:
    """Zipf requests, with the last tenth of each of ten periods a scan of keys never seen again."""
    population = max(requests // 4, 1)
    period = max(requests // 10, 1)
    keys = zipf(population, requests, random.Random(seed), exponent=0.9)
    for position in range(requests):
        if position % period >= period - period // 10:
            keys[position] = population + position
    return Trace("zipf-and-scan", keys)
