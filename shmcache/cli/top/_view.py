"""The two views of `top`, as lines of styled text."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from shmcache import SegmentStats
from shmcache.cli._listing import Unreadable
from shmcache.cli._output import counted, escape, table
from shmcache.cli._stats_view import COUNTERS, Sample, age, fullness, hit_rate, shortage
from shmcache.cli.top._history import History, Rates
from shmcache.units import format_size

# Text, and its style in rich's notation.
Span = tuple[str, str]
Line = list[Span]

_LABEL_COLUMNS = 13
_FIGURE_COLUMNS = 11
_ALARMING = ("rejected", "recoveries")


@dataclass(frozen=True)
class Canvas:
    columns: int
    rows: int
    unicode: bool

    def graph(self, shares: Sequence[float | None]) -> str:
        """A cell for each share from 0 to 1, with a gap for None. Only 0 has the lowest mark."""
        marks = "▁▂▃▄▅▆▇█" if self.unicode else "_.:-=+*#"
        return "".join(
            " " if part is None else marks[max(round(part * (len(marks) - 1)), part > 0)]
            for part in shares
        )

    def bar(self, part: float, cells: int, style: str) -> Line:
        full, empty = "━─" if self.unicode else "#."
        filled = round(part * cells)
        return [(full * filled, style), (empty * (cells - filled), "dim")]


def overview(
    histories: Mapping[str, History], canvas: Canvas, selected: str | None = None
) -> list[Line]:
    """A row for each cache. With a selection, only as many as fit, around that one."""
    if not histories:
        return [[("There are no caches on this machine.", "")]]
    heading = ("NAME", "OPS/S", "HIT RATE", "EVICT/S", "SIZE", "RING", "SLOTS", "PROCS")
    rows = [heading, *(_overview_row(history) for history in histories.values())]
    # Long names give way to the figures.
    excess = len(table(rows, "<>>>>>>>")[0]) - canvas.columns
    name_columns = max(max(len(row[0]) for row in rows) - excess, 12)
    head, *body = table([(_shorten(row[0], name_columns), *row[1:]) for row in rows], "<>>>>>>>")
    lines: list[Line] = [
        [(text, "reverse" if name == selected else "")]
        for name, text in zip(histories, body, strict=True)
    ]
    if selected is not None:
        room = max(canvas.rows - 2, 1)
        first = max(list(histories).index(selected) - room + 1, 0)
        lines = lines[first : first + room]
    return [[(head, "bold")], *lines]


def _shorten(name: str, columns: int) -> str:
    half = (columns - 1) // 2
    return name if len(name) <= columns else f"{name[:half]}~{name[-half:]}"


def _overview_row(history: History) -> tuple[str, ...]:
    sample, rates = history.latest, history.rates
    if isinstance(sample, Unreadable):
        return sample.name, f"unreadable: {escape(sample.error)}"
    stats = sample.stats
    return (
        sample.name,
        _number(rates.operations if rates else None),
        _percent(rates.hit_rate if rates else None),
        _number(rates.of["evictions"] if rates else None),
        format_size(stats.size),
        f"{fullness(stats.used_bytes, stats.capacity_bytes):.0%}",
        f"{fullness(stats.entries, stats.slots):.0%}",
        f"{stats.processes:,}",
    )


def detail(history: History, canvas: Canvas) -> list[Line]:
    """All about one cache, in 80 columns and 23 rows."""
    sample = history.latest
    if isinstance(sample, Unreadable):
        reason = textwrap.wrap(escape(sample.error), max(canvas.columns, 1))
        return [[(sample.name, "bold")], [], *([(text, "yellow")] for text in reason)]
    stats = sample.stats
    facts = (
        f"  {format_size(stats.size)}, {counted(sample.segments, 'segment', 'segments')}, "
        f"{sample.policy}, {counted(stats.processes, 'process', 'processes')}"
    )
    name = _shorten(sample.name, max(canvas.columns - len(facts), 12))
    return [
        [(name, "bold"), (facts, "")],
        [],
        *_activity(sample, history, canvas),
        [],
        *_room(sample, canvas),
        [],
        *_counters(sample, history.rates),
    ]


def _row(label: str, figure: str, *rest: Span) -> Line:
    return [(f"{label:<{_LABEL_COLUMNS}}", ""), (f"{figure:>{_FIGURE_COLUMNS}}  ", "bold"), *rest]


def _cells(canvas: Canvas) -> int:
    """The columns that `_row` leaves."""
    return max(canvas.columns - _LABEL_COLUMNS - _FIGURE_COLUMNS - 2, 1)


def _activity(sample: Sample, history: History, canvas: Canvas) -> list[Line]:
    cells = max(_cells(canvas) - len("  peak 10,000,000"), 1)
    intervals = ([None] * cells + list(history.intervals))[-cells:]

    def rate_row(label: str, values: list[float | None], style: str) -> Line:
        peak = max(filter(None, values), default=0)
        graph = canvas.graph([value and value / peak for value in values])
        return _row(label, _number(values[-1]), (graph, style), (f"  peak {peak:,.0f}", "dim"))

    hit_rates = [rates.hit_rate if rates else None for rates in intervals]
    overall = f"  overall {hit_rate(sample.stats)}"
    return [
        rate_row("operations/s", [r.operations if r else None for r in intervals], "cyan"),
        _row(
            "hit rate",
            _percent(hit_rates[-1]),
            (canvas.graph(hit_rates), "green"),
            (overall, "dim"),
        ),
        rate_row("evictions/s", [r.of["evictions"] if r else None for r in intervals], "yellow"),
    ]


def _room(sample: Sample, canvas: Canvas) -> list[Line]:
    stats = sample.stats
    ring = fullness(stats.used_bytes, stats.capacity_bytes)
    slots = fullness(stats.entries, stats.slots)
    used = f"  {format_size(stats.used_bytes)} of {format_size(stats.capacity_bytes)}"
    taken = f"  {stats.entries:,} of {stats.slots:,}"
    cells = max(_cells(canvas) - max(len(used), len(taken), 22), 1)
    return [
        _row("ring bytes", f"{ring:.0%}", *canvas.bar(ring, cells, "cyan"), (used, "")),
        _row("slots", f"{slots:.0%}", *canvas.bar(slots, cells, "cyan"), (taken, "")),
        _balance(sample.segment_stats or [], cells, canvas),
        _row(
            "eviction age", age(stats.eviction_age), ("how long evicted entries had lived", "dim")
        ),
        _shortage_row(shortage(ring, slots)),
    ]


def _shortage_row(verdict: str) -> Line:
    short, _, remedy = verdict.partition("; ")
    if not remedy:
        return _row("running out", "nothing")
    return _row("running out", short.replace(" and ", ", "), (remedy, "dim"))


def _balance(segments: list[SegmentStats], cells: int, canvas: Canvas) -> Line:
    """How full each segment's ring is. Where they must share a cell, it shows the fullest."""
    parts = [fullness(segment.used_bytes, segment.capacity_bytes) for segment in segments]
    per_cell = -(-len(parts) // cells)
    marks = canvas.graph([max(parts[i : i + per_cell]) for i in range(0, len(parts), per_cell)])
    width = cells // len(marks)
    graph = "".join((mark * max(width - 1, 1)).ljust(width) for mark in marks)
    spread = f"  {min(parts):.0%} to {max(parts):.0%} full"
    return _row("segments", str(len(parts)), (graph.ljust(cells), "blue"), (spread, ""))


def _counters(sample: Sample, rates: Rates | None) -> list[Line]:
    def column(counters: Sequence[str], rate_columns: int) -> list[Span]:
        totals = [getattr(sample.stats, counter) for counter in counters]
        rows = [("", "per sec".rjust(rate_columns), "total".rjust(_FIGURE_COLUMNS))]
        rows += (
            (counter.replace("_", " "), _number(rates.of[counter] if rates else None), f"{total:,}")
            for counter, total in zip(counters, totals, strict=True)
        )
        styles = [
            "red" if total and counter in _ALARMING else ""
            for counter, total in zip(counters, totals, strict=True)
        ]
        return list(zip(table(rows, "<>>"), ["dim", *styles], strict=True))

    half = len(COUNTERS) // 2
    pairs = zip(column(COUNTERS[:half], 9), column(COUNTERS[half:], 7), strict=True)
    return [[left, ("   ", ""), right] for left, right in pairs]


def _number(rate: float | None) -> str:
    if rate is None:
        return "-"
    return f"{rate:.2f}" if 0 < rate < 1 else f"{rate:,.0f}"


def _percent(part: float | None) -> str:
    return "-" if part is None else f"{part:.1%}"
