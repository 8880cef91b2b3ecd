"""Two passes over a table that need not fit in memory: one to learn its columns, and one to encode its rows.

Each process reads its own pieces of the table. What they find does not depend on how many they are.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from riskrace.data import limits
from riskrace.data.account import Census
from riskrace.data.cells import spellings
from riskrace.data.checks.screening import objections
from riskrace.data.columns import place, quote
from riskrace.data.design.tally import Tally
from riskrace.data.design.terms import MANY_LEVELS, Terms
from riskrace.data.files.chunks import Piece, find_pieces, first_chunk, rows_for, subject_starts
from riskrace.data.files.reading import aligned, joined
from riskrace.data.grammar import used_columns
from riskrace.data.outcomes.roles import Roles, find_roles
from riskrace.data.outcomes.validation import shortest_stay
from riskrace.data.outcomes.weights import read_amounts
from riskrace.data.units import to_quantities
from riskrace.errors import InputError
from riskrace.notices import Notice, collect_notices, notify
from riskrace.runtime.progress import progress_bar
from riskrace.streaming import hosts
from riskrace.streaming.batches import SAMPLE_ROWS, Batches, Optimised
from riskrace.streaming.prefetch import ahead
from riskrace.streaming.totals import noted, notify_totals, noting

RoleFinder = Callable[[pd.DataFrame, Mapping[str, Any]], Roles]

#: Until the rows of all pieces are counted, a row is known by its piece times this, plus its place there.
_PIECE_STEP = 1 << 40
#: The column in which raw rows keep the label of their event, and how many of a sample fill each column.
_LABEL, _FILLED = "[label of the event]", 20
#: Of a table with more columns, only those that the settings name are read, if they list the covariates.
_WIDE = 200


@dataclass
class _Findings:
    """What the first pass learns. `draws` holds a random number for each subject in the sample."""

    sizes: list[int] = field(default_factory=list)
    tallies: dict[str, Tally] = field(default_factory=dict)
    sample: pd.DataFrame | None = None
    draws: np.ndarray = field(default_factory=lambda: np.empty(0))
    shortest: float = np.inf
    census: Census = field(default_factory=Census)
    notices: list[Notice] = field(default_factory=list)


class Scan:
    """The first pass over ``data["path"]``.

    Attributes
    ----------
    layout : Roles
        What the columns are for. Chunks come in its plain form.
    roles : dict
        The column of each role. That of ``event`` holds the labels.
    census : Census
        The subjects, labels and times of the whole table.
    columns : list of str
        Those that may be covariates: the ones listed, or else those that pass the screen.
        `left_out` says why the others did not.
    sample : DataFrame
        Random subjects in the table's order, among them one for each label. The index counts all rows.
    shortest : float
        The shortest time at risk, if there is a column of times.
    """

    sample: pd.DataFrame
    _most: int
    _draws: np.ndarray

    def __init__(self, data: Mapping[str, Any], roles_of: RoleFinder = find_roles) -> None:
        if data["path"] is None:
            raise InputError("Only a file or a folder can be streamed. Give data.path.")
        self.source, self._chunk_rows = Path(data["path"]).name, data["chunk_rows"]
        with collect_notices():
            head = hosts.each(lambda: first_chunk(data["path"], data.get("encoding")))[0]
            self.layout, self.columns, self.left_out = self._look(head, data, roles_of, sure=False)
        self._others = (
            list(head.columns) if self.layout.covariates is None or head.shape[1] <= _WIDE else None
        )
        found = self._pass(data)
        first = self.layout, self.columns
        self.layout, self.columns, self.left_out = self._look(self.sample, data, roles_of, sure=True)
        if (self.layout, self.columns) != first:  # the first rows were not like the rest
            found = self._pass(data)
        notify_totals(found.notices)
        self.census, self.shortest, self._tallies = found.census, found.shortest, found.tallies
        categories = sum(min(len(tally.words), 4 * MANY_LEVELS) for tally in self._tallies.values())
        self._width = len(self.columns) + categories + len(self.roles)
        self._most = min(self._most, 8 * rows_for(self._width))
        sample = self._thinned(self.sample, self._draws)[0]
        with collect_notices():
            self.sample = self.layout.plain(sample.drop(columns=_LABEL))
        self.sample.attrs = {"source": self.source, "first_row": None}

    def _pass(self, data: Mapping[str, Any]) -> _Findings:
        """Survey the table under the roles as they stand, and keep a sample of its raw rows."""
        self.roles: dict[str, str] = self.layout.columns
        self._pieces = find_pieces(data["path"], data.get("encoding"), split="id" not in self.roles)
        self._most = min(SAMPLE_ROWS, 8 * rows_for(len(self._others or self.columns)))
        found = _Findings()
        for other in hosts.each(self._survey):
            self._add(found, other)
        if found.sample is None:
            raise InputError(f"{self.source} has nobody who is event-free at data.landmark.")
        self._starts = np.cumsum([0, *found.sizes])
        self.n_rows, self._draws = int(self._starts[-1]), found.draws
        piece, within = np.divmod(found.sample.index.to_numpy(), _PIECE_STEP)
        self.sample = found.sample.set_axis(self._starts[piece] + within)
        self.sample.attrs = {"source": self.source, "first_row": None}
        return found

    def terms(self, columns: Iterable[str], **options: Any) -> Terms:
        """The terms of some of `columns`, learnt from all rows. The `options` are those of `Terms`."""
        names = used_columns(options.get("formula"), list(columns), list(columns))
        return Terms.of_tallies(
            {name: self._tallies[name] for name in names}, self.sample[list(columns)], **options
        )

    def chunks(self, rows: range | None = None) -> Iterator[tuple[int, pd.DataFrame]]:
        """The chunks that hold some rows, or all, each with the number of its first row in the table."""
        rows = range(self.n_rows) if rows is None else rows
        for piece, (start, stop) in zip(self._pieces, itertools.pairwise(self._starts.tolist()), strict=True):
            if max(start, rows.start) >= min(stop, rows.stop):
                continue
            for _, frame in noted(self._read(piece, self._chunk_rows or rows_for(self._width)), []):
                if start + len(frame) > rows.start:
                    yield start, frame
                start += len(frame)
                if rows.stop < stop and rows.stop <= start:
                    return
            if start != stop:
                raise InputError(f"{piece.source} changed while it was being read. Start again.")

    def batches(
        self, model: Optimised, sample: PyTree, encode: Callable[[pd.DataFrame], tuple[PyTree, Any]]
    ) -> tuple[Batches, list[Any]]:
        """The second pass: deal the encoded rows into batches on disk, for a model with the MAP settings.

        ``encode(chunk)`` gives rows like `sample`, no more than the chunk has (None for none), and anything
        else that it has to tell. The list holds the latter for all chunks of the table, in order.
        """
        size = model.batch_rows(self.n_rows, sample)
        told: list[Any] = []
        notices: list[Notice] = []

        def parts(share: range) -> Iterator[tuple[PyTree, int, int]]:
            with progress_bar(len(share), "row", "encoding") as bar:
                for start, frame in ahead(self.chunks(share)):
                    with noting(notices if start in share else []):  # or another process counts this chunk
                        rows, news = encode(frame)
                    told.extend([news] if start in share else [])
                    first, stop = max(share.start - start, 0), min(share.stop - start, len(frame))
                    bar.update(stop - first)
                    yield rows, first, stop

        with ExitStack() as stack:
            batches = Batches(sample, self.n_rows, size, hosts.mesh(model.device), model.seed, on_disk=True)
            stack.enter_context(batches).fill(parts(batches.share))
            everyone = hosts.gather((told, notices))
            stack.pop_all()
        notify_totals(notice for _, own in everyone for notice in own)
        return batches, [news for own, _ in everyone for news in own]

    def _look(self, rows: pd.DataFrame, data: Mapping[str, Any], roles_of: RoleFinder, sure: bool) -> Any:
        """Give the columns their roles. Unless the rows are `sure` to be typical, empty columns wait."""
        layout = roles_of(rows := rows.drop(columns=_LABEL, errors="ignore"), data)
        if layout.covariates is not None:
            return layout, layout.covariates, {}
        others = layout.others(rows)
        others = others.astype(dict.fromkeys(layout.categorical.keys() & set(others), "category"))
        left_out = objections(others, layout.categorical, in_file=True)
        left_out = {name: reason for name, reason in left_out.items() if name not in layout.named}
        chosen = [name for name in others if name not in left_out and (sure or others[name].notna().any())]
        return layout, chosen, left_out

    def _read(
        self, piece: Piece, rows: int | None, every: list[str] | None = None
    ) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """The raw and the plain chunks of a piece: `every` column or those that matter, named as at first."""
        watched = [one.when for one in self.layout.exposures]
        names = every or list(dict.fromkeys([*self.layout.needed, *self.columns, *watched]))
        for chunk in piece.chunks(rows, None if every else names, self.roles.get("id")):
            raw = aligned(chunk, names, every=bool(every))
            if len(frame := self.layout.plain(raw)):
                yield raw if len(frame) == len(raw) else raw.loc[frame.index - raw.attrs["first_row"]], frame

    def _survey(self) -> _Findings:
        """Read this process's pieces, which follow each other and are its part of the table's bytes."""
        sizes = np.array([piece.size for piece in self._pieces]) + 1.0
        owners = ((np.cumsum(sizes) - sizes / 2) / sizes.sum() * hosts.count()).astype(int)
        own = np.flatnonzero(owners == hosts.rank()).tolist()
        found, rows, reader = _Findings(), dict.fromkeys(own, 0), []  # type: ignore[var-annotated]
        randoms = {number: np.random.default_rng(number) for number in own}
        chunks = (
            (n, *both) for n in own for both in self._read(self._pieces[n], self._chunk_rows, self._others)
        )
        with progress_bar(None, "row", "reading") as bar:
            for number, raw, frame in ahead(noted(chunks, reader)):
                first = number * _PIECE_STEP + rows[number]
                with noting(found.notices):
                    self._add(found, self._findings(raw, frame, first, randoms[number]))
                rows[number] += len(frame)
                bar.update(len(frame))
        found.sizes, found.notices = list(rows.values()), reader + found.notices
        return found

    def _findings(
        self, raw: pd.DataFrame, frame: pd.DataFrame, first: int, random: np.random.Generator
    ) -> _Findings:
        counts = read_amounts(self.layout.outcome_table(frame), "count") if "count" in self.roles else None
        found = _Findings(tallies={name: Tally.of(frame, name, counts) for name in self.columns})
        if "time" in self.roles:
            times = {
                role: to_quantities(frame[self.roles[role]])[0]
                for role in ("entry", "time", "upper")
                if role in self.roles
            }
            entry = np.nan_to_num(times.pop("entry", np.zeros(len(frame))))
            found.shortest = shortest_stay(entry, *times.values())
        subject = np.arange(len(frame))
        if ids := self.roles.get("id"):
            subject = np.cumsum(subject_starts(frame[ids])) - 1
            if frame[ids].nunique(dropna=False) <= subject[-1]:
                message = f"Rows with the same {quote(ids)} do not follow each other."
                if self.layout.step or self.layout.carried or self.layout.landmark:
                    raise InputError(f"{message} Sort the table by that column, or set data.stream=false.")
                notify(
                    "scattered_subjects",
                    f"{message} While streaming, those far apart are neither checked against each other nor "
                    "merged. Sort the table by that column.",
                    level="warning",
                )
        if "time" in self.roles:
            found.census = Census.of(self.layout.outcome_table(frame), subject)
        numbered = raw.assign(**{_LABEL: frame[self.roles["event"]].array}).set_axis(
            first + np.arange(len(frame))
        )
        found.sample, found.draws = self._thinned(numbered, random.random(subject[-1] + 1)[subject])
        return found

    def _add(self, found: _Findings, other: _Findings) -> None:
        found.sizes += other.sizes
        found.census += other.census
        found.notices += other.notices
        found.shortest = min(found.shortest, other.shortest)
        for name, tally in other.tallies.items():
            found.tallies[name] = found.tallies[name] + tally if name in found.tallies else tally
        samples: Sequence[pd.DataFrame] = [one.sample for one in (found, other) if one.sample is not None]
        if samples:
            draws = np.concatenate([found.draws, other.draws])
            found.sample, found.draws = self._thinned(joined(samples), draws)

    def _thinned(self, frame: pd.DataFrame, draws: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """The subjects with the lowest draws, the lowest of each label, and a few that fill each column."""
        if len(frame) <= self._most:
            return frame, draws
        codes, labels = spellings(frame[_LABEL])
        limits.CAUSES.check(len(labels) // 10, place(frame, self.roles["event"]))
        lowest = np.full(len(labels) + 1, np.inf)
        np.minimum.at(lowest, codes, draws)
        kept = draws <= np.partition(draws, self._most - 1)[self._most - 1]
        rare = frame.columns[frame[kept].count() < _FILLED]
        filling = [np.sort(draws[frame[name].notna().to_numpy()])[:_FILLED] for name in rare]
        kept |= np.isin(draws, np.concatenate([lowest, *filling]))
        return frame[kept], draws[kept]
