"""What a measure reports: rows of samples, and figures held against targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from bench.peers import OURS

Samples = dict[str, list[float]]


@dataclass(frozen=True)
class Table:
    """Rows that share a unit. If the columns are `peers`, it gets a plot and a list of losses."""

    name: str
    title: str
    higher_is_better: bool = False
    peers: bool = True


@dataclass(frozen=True)
class Row:
    """For each column, one sample from each round."""

    table: Table
    label: str
    samples: Samples

    def medians(self) -> dict[str, float]:
        return {column: median(values) for column, values in self.samples.items()}

    def ratio(self, peer: str) -> float | None:
        """Ours over the peer's, or None if it took no part."""
        if peer not in self.samples:
            return None
        return paired_ratio(self.samples[OURS], self.samples[peer])

    def against(self, peer: str, limit: float, peer_label: str | None = None) -> "Check":
        label = f"{self.label} / {peer_label or peer}"
        return Check(label, self.ratio(peer), limit, self.table.higher_is_better)


@dataclass(frozen=True)
class Check:
    """A figure and its target. The figure is None if something it needs is missing."""

    label: str
    value: float | None
    limit: float
    at_least: bool = False

    @property
    def verdict(self) -> str:
        if self.value is None:
            return "not measured"
        met = self.value >= self.limit if self.at_least else self.value <= self.limit
        return "met" if met else "MISSED"


Finding = Row | Check


def paired_ratio(top: Sequence[float], bottom: Sequence[float]) -> float:
    """The median of the ratios within each round, which cancels drift in the machine's speed."""
    return median(a / b for a, b in zip(top, bottom, strict=True))
