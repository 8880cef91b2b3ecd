"""How a table was read, in a few lines that a user can check before trusting the fit."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from riskrace.context import setting
from riskrace.data import limits
from riskrace.data.cells import MISSING_WORDS, label_key, spellings, to_label, to_numbers
from riskrace.data.columns import counted, listing, place, quote
from riskrace.data.labels import positions
from riskrace.data.outcomes.roles import Roles
from riskrace.data.outcomes.validation import Outcomes
from riskrace.data.units import to_quantities

_listener: ContextVar[Callable[["Reading"], None] | None] = ContextVar("listener", default=None)
_OTHER_ROLES = {
    "entry": "entry",
    "upper": "upper bound",
    "id": "subject",
    "count": "count",
    "weight": "sampling weight",
    "cluster": "cluster",
    "fold": "fold",
}


@dataclass(frozen=True)
class Census:
    """The size, labels and range of times of some rows. Those of chunks add up to that of the whole."""

    rows: int = 0
    subjects: int = 0
    labels: Counter[str] = field(default_factory=Counter)
    earliest: float = np.inf
    latest: float = -np.inf

    @classmethod
    def of(cls, y: pd.DataFrame, subject: np.ndarray) -> "Census":
        """Count outcome columns. A subject with several rows counts once, with the label of its last."""
        time = to_quantities(y["time"])[0]
        last = np.ones(len(y), bool)
        if subject.max() + 1 < len(y):
            order = np.lexsort((time, subject))
            last[order[:-1]] = np.diff(subject[order]) > 0
        sizes = last * np.nan_to_num(to_numbers(y["count"])[0]) if "count" in y else last
        codes, texts = spellings(y["event"])
        limits.CAUSES.check(len(texts) // 10, place(y, "event"))
        counts = np.bincount(codes + 1, sizes, len(texts) + 1).astype(int).tolist()
        labels = Counter(dict(zip(["", *texts.to_pylist()], counts, strict=True)))
        return cls(len(y), labels.total(), labels, float(np.fmin.reduce(time)), float(np.fmax.reduce(time)))

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.rows + other.rows,
            self.subjects + other.subjects,
            self.labels + other.labels,
            float(np.fmin(self.earliest, other.earliest)),
            float(np.fmax(self.latest, other.latest)),
        )


@dataclass(frozen=True)
class Reading:
    """How a table was read.

    `columns` names the columns of each role. `causes` and `censored` count the subjects by their label, and
    `left_out` gives the reason for each column that is not among the default `covariates`.
    """

    source: str
    rows: int
    subjects: int
    columns: dict[str, list[str]]
    time_range: tuple[float, float]
    unit: str | None
    causes: dict[str, int]
    censored: dict[str, int]
    unknown_cause: int
    covariates: list[str]
    left_out: dict[str, str]

    @classmethod
    def of(
        cls,
        source: str,
        census: Census,
        roles: Roles,
        outcomes: Outcomes,
        covariates: list[str],
        left_out: dict[str, str],
        names: dict[Any, str],
        unit: str | None,
    ) -> "Reading":
        """`outcomes` need only know the labels, and `names` are those of the causes."""
        in_force = outcomes.censored if isinstance(outcomes.censored, list) else [outcomes.censored]
        shown = {one: str(to_label(one)) for one in in_force if one is not None}
        shown = dict(("", "empty") if label_key(one) in MISSING_WORDS else (one, shown[one]) for one in shown)
        known, counts = list(dict.fromkeys([*outcomes.causes, *shown, ""])), Counter[Any]()
        for at, count in zip(positions(census.labels, known), census.labels.values(), strict=True):
            counts[known[at]] += count
        counts[""] = census.subjects - sum(counts[one] for one in known if one != "")
        titles = {
            label: f"{label} ({names[label]})" if label in names else str(label) for label in outcomes.causes
        }
        if roles.event_form != "labels":
            [column, *_] = roles.sources["event"]
            shown = {0: f"{column} set" if roles.event_form == "flag" else "none marked"}
            titles |= {1: f"{titles.get(1)} ({column} 0)"} if roles.event_form == "flag" else {}
        return cls(
            source,
            census.rows,
            census.subjects,
            roles.sources,
            (census.earliest, census.latest),
            unit,
            {titles[label]: counts[label] for label in outcomes.causes},
            {label: counts[key] for key, label in shown.items() if counts[key]},
            0 if "" in shown else counts[""],
            covariates,
            left_out,
        )

    def items(self) -> list[tuple[str, str]]:
        """Headings, each with a line of text."""

        def tally(counts: dict[str, int]) -> str:
            more = f" and {len(counts) - 12} more" if len(counts) > 12 else ""
            return ", ".join(f"{label}: {count:,}" for label, count in list(counts.items())[:12]) + more

        rows = "" if self.rows == self.subjects else f" in {counted(self.rows, 'row')}"
        origin = f" since {listing(self.columns['origin'])}" if "origin" in self.columns else ""
        time = f"{' or '.join(map(quote, self.columns['time']))}{origin}, from {self.time_range[0]:.6g} to "
        time += f"{self.time_range[1]:.6g} {self.unit or ''}".rstrip()
        unknown = {"unknown cause": self.unknown_cause} if self.unknown_cause else {}
        others = [
            f"{listing(self.columns[role])} as {words}"
            for role, words in _OTHER_ROLES.items()
            if role in self.columns
        ]
        left_out = [f"{quote(name)} {reason}" for name, reason in self.left_out.items()]
        items = {
            "Read": f"{self.source}: {counted(self.subjects, 'subject')}{rows}",
            "Time": time,
            "Events": f"{tally(self.causes | unknown)}, from {listing(self.columns['event'])}",
            "Censored": tally(self.censored) or "nobody",
            "Also": ", ".join(others),
            "Covariates": listing(self.covariates) or "none",
            "Left out": "; ".join(left_out[:8])
            + (f"; and {len(left_out) - 8} more" if len(left_out) > 8 else ""),
        }
        return [(heading, text) for heading, text in items.items() if text]

    def lines(self) -> list[str]:
        """`items` as aligned lines."""
        return [f"{heading:<11} {text}" for heading, text in self.items()]

    def __str__(self) -> str:
        return "\n".join(self.lines())

    def to_json(self) -> dict[str, Any]:
        """The fields, for ``summary.json``."""
        return asdict(self)

    def announce(self) -> None:
        """Tell the listener of the enclosing `announcing`, if there is one."""
        if listener := _listener.get():
            listener(self)


@contextmanager
def announcing(listener: Callable[[Reading], None] | None) -> Iterator[None]:
    """In this block, call `listener` as soon as a cohort has been read."""
    with setting(_listener, listener):
        yield
