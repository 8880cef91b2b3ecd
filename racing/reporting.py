"""The sub-risks' sections of the report."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from racing.subrisks import CONFIDENCE, LEAST_EVENTS, Subrisk
from racing.summaries import MAIN_SHARE, event_shares
from riskrace.cohort import UNKNOWN_CAUSE
from riskrace.data.columns import counted
from riskrace.data.outcomes import Outcomes
from riskrace.metrics.life_table import first_rows
from riskrace.paths import Paths, Periods
from riskrace.report import Section, plots
from riskrace.report.scope import MOST_CAUSES
from riskrace.report.wording import cause_name, estimate, listed, number, percent, risk

if TYPE_CHECKING:
    from racing.interpretation import RacingPosterior

_DRAWS = 100
_MOST_EVENTS, _MOST_DRAWN, _MOST_LISTED = 2000, 250, 10
_MOST_FEATURES, _MOST_COLUMNS = 15, 3
_NEIGHBOURS = 5
_MARKERS = "o^sDvP"


def subrisk_sections(model: "RacingPosterior", design: np.ndarray, outcomes: Outcomes) -> list[Section]:
    """What the sub-risks are and, if covariates tell subjects apart, whom they strike."""
    sections = [_weights_section(model)]
    if design.shape[1] and outcomes.cause.any():
        sections.append(_Subjects(model, design, outcomes).section())
    return sections


def subjects_figure(model: "RacingPosterior", design: np.ndarray, outcomes: Outcomes) -> Figure:
    """The Isomap picture, beside each subject's probabilities."""
    return _Subjects(model, design, outcomes).figure()


def _drawn_causes(model: "RacingPosterior") -> list[int]:
    totals = model.fit_.arrays["events"].sum(axis=-1).mean(axis=0)
    return sorted(np.argsort(-totals, kind="stable")[:MOST_CAUSES].tolist())


def _name(model: "RacingPosterior", one: Subrisk, subrisks: list[Subrisk]) -> str:
    alone = sum(other.cause == one.cause for other in subrisks) == 1
    return cause_name(model.causes_[one.cause], capital=True) + ("" if alone else f", sub-risk {one.number}")


def _weights_section(model: "RacingPosterior") -> Section:
    fit, subrisks, causes = model.fit_, model._subrisks(), _drawn_causes(model)
    counts = np.bincount([one.cause for one in subrisks])
    found = listed([f"{counted(counts[j], 'sub-risk')} for {cause_name(model.causes_[j])}" for j in causes])
    text = [
        "The model lets each cause arise by several routes, called sub-risks, each with its own timing and "
        f"its own dependence on the covariates. The data establish {found}. A sub-risk is a statistical "
        "pattern, and no proof of a distinct mechanism."
    ]
    figures = []
    if fit.arrays["events"].shape[-1] > 1:
        figures.append(_shares_figure(model, causes, counts))
        text.append(
            "The bars rank the model's components by the share of a cause's events that they account for. "
            "Pale ones are not needed for certain, and are counted with the sub-risk most like them. A "
            f"component is needed if it wins {MAIN_SHARE:.0%} of the events, and at least {LEAST_EVENTS}"
            + (f", with a probability of {CONFIDENCE:.0%}." if fit.chains else ".")
        )
    notes = [
        "Parameters are in the units of the data. A positive coefficient brings a sub-risk's event forward. "
        "A sub-risk with a small weight is slow to reach more than a few subjects. With a shape above 1 its "
        "hazard rises before it falls; otherwise it falls from the start."
    ]
    if len(model.encoder_.features) > _MOST_FEATURES:
        notes.append(f"The table has the first {_MOST_FEATURES} coefficients. parameters.csv has them all.")
    tables = _narrow(_summary_table(model, subrisks, causes))
    tables[0].attrs["caption"] = "Each sub-risk's share of its cause's events, and its parameters" + (
        f", with {'approximate ' * fit.approximate}95% credible intervals" if fit.draws else ""
    )
    return Section("Sub-risks", text, figures=figures, tables=tables, notes=notes)


def _narrow(table: pd.DataFrame) -> list[pd.DataFrame]:
    """A table in parts that fit the page, each with the first column."""
    others = np.arange(1, table.shape[1])
    return [table.iloc[:, [0, *part]] for part in np.array_split(others, -(-len(others) // _MOST_COLUMNS))]


def _shares_figure(model: "RacingPosterior", causes: list[int], counts: np.ndarray) -> Figure:
    ranked = -np.sort(-event_shares(model.fit_.arrays["events"]), axis=-1)
    mean = ranked.mean(axis=0) if model.fit_.chains else ranked[0]
    figure, panels = plots.new_figure(
        len(causes), height=1.4, one_scale=True, alt="The share of each cause's events won by each component"
    )
    for ax, j in zip(panels, causes, strict=True):
        places = 1 + np.arange(np.count_nonzero(mean[j]) or 1)
        colours = [(*to_rgb(plots.cause_colour(j)), 0.8 if k <= counts[j] else 0.25) for k in places]
        ax.bar(places, mean[j, places - 1], width=0.6, color=colours)
        if model.fit_.chains:
            bounds = np.quantile(ranked[:, j, places - 1], [0.025, 0.975], axis=0)
            ax.vlines(places, *bounds, color=plots.INK, linewidth=1.2)
        ax.set_xticks(places[:: -(-len(places) // 10)])
        ax.set_xlim(0.4, max(np.count_nonzero(mean, axis=-1).max(), 1) + 0.6)
        plots.percent_axis(ax, 1)
        side = "Share of events" if j == causes[0] else ""
        plots.label_panel(ax, cause_name(model.causes_[j], capital=True), "Component, busiest first", side)
    return figure


def _summary_table(model: "RacingPosterior", subrisks: list[Subrisk], causes: list[int]) -> pd.DataFrame:
    bounds = model.subrisk_summary()[["mean", "lower", "upper"]].to_numpy().reshape(len(subrisks), -1, 3)
    names = [f"Coefficient of {feature.name}" for feature in model.encoder_.features[:_MOST_FEATURES]]
    columns = {"": ["Share", "Weight", "Shape", "Intercept", *names]}
    for one, (share, *others) in zip(subrisks, bounds, strict=True):
        if one.cause in causes:
            cells = [estimate(*line, write=_short) for line in others[: 3 + len(names)]]
            cells[1] = "1" if model.shape == "fixed" else cells[1]
            columns[_name(model, one, subrisks)] = [
                "all" if np.nanmin(share) > 0.9999 else risk(*share),
                *cells,
            ]
    return pd.DataFrame(columns)


def _short(value: float) -> str:
    return number(value, 2)


class _Subjects:
    """The subjects with an event, or a sample of them, and the chance that each sub-risk struck them."""

    def __init__(self, model: "RacingPosterior", design: np.ndarray, outcomes: Outcomes) -> None:
        self.model, self.design, self.outcomes, self.subrisks = model, design, outcomes, model._subrisks()
        self.rows, self.events, self.chances = model._events_won(
            self.subrisks, design, outcomes, _DRAWS, _MOST_EVENTS
        )
        self.names = [_name(model, one, self.subrisks) for one in self.subrisks]
        causes, struck = _drawn_causes(model), self.chances.sum(axis=0) > 0
        self.shown = [k for k, one in enumerate(self.subrisks) if one.cause in causes and struck[k]]

    @cached_property
    def colours(self) -> np.ndarray:
        """Each cause's colour, paler with each further sub-risk."""
        return np.array(
            [
                1 - (1 - np.array(to_rgb(plots.cause_colour(one.cause)))) * 0.55 ** (one.number - 1)
                for one in self.subrisks
            ]
        )

    def section(self) -> Section:
        text = (
            "On the left, each small mark is a subject who had an event, marked with its likeliest sub-risk. "
            "Subjects with similar covariates lie close together (an Isomap, whose axes have no unit). A "
            "large mark is a sub-risk's representative: the average of the subjects that it struck. On the "
            "right, each thin column is a subject, and shows from its first covariates alone which sub-risk "
            "it would be, should an event come during follow-up."
        )
        table = self.model._representatives(self.subrisks, self.events, self.chances)
        table = table.iloc[self.shown, :_MOST_FEATURES].T.set_axis(
            [self.names[k] for k in self.shown], axis=1
        )
        table.insert(0, "", table.index)
        table.attrs["caption"] = "The representatives: mean covariates, and the share in each category"
        tables, notes = (
            [table],
            ["In Python, subrisk_probabilities gives these probabilities for any subject."],
        )
        if any(one.number > 1 for one in self.subrisks):
            tables.append(self._listing())
        if max(len(self.rows), self.outcomes.subject.max() + 1) > _MOST_DRAWN:
            notes[0] += f" Each panel shows at most {_MOST_DRAWN} subjects, drawn at random."
        if self.design.shape[1] > _MOST_FEATURES:
            notes[0] += f" The table has the first {_MOST_FEATURES} of {self.design.shape[1]:,} features."
        if len(self.rows) < np.count_nonzero(self.outcomes.cause):
            notes[0] += f" The representatives are those of a random {len(self.rows):,} events."
        return Section(
            "Whom each sub-risk strikes", text, figures=[self.figure()], tables=tables, notes=notes
        )

    def figure(self) -> Figure:
        alt = "An Isomap of the subjects with an event and of each sub-risk's representative, and each "
        lines = -(-len(self.shown) // 4)
        figure, (left, right) = plots.new_figure(
            2,
            height=3.0,
            foot=0.36,
            legend=0.1 + 0.22 * lines,
            alt=alt + "subject's probability of each sub-risk.",
        )
        self._draw_map(left)
        self._draw_probabilities(right)
        marks = [Line2D([], [], markersize=8, **self._style(k)) for k in self.shown]
        labels = [plots.text(self.names[k], 26) for k in self.shown]
        plots.legend_below(figure, marks, labels, columns=4)
        return figure

    def _style(self, k: int) -> dict[str, Any]:
        one = self.subrisks[k]
        return {
            "linestyle": "",
            "marker": _MARKERS[(one.number - 1) % len(_MARKERS)],
            "markerfacecolor": self.colours[k],
            "markeredgecolor": plots.cause_colour(one.cause),
        }

    def _sample(self, count: int) -> np.ndarray:
        return np.sort(np.random.default_rng(self.model.random_state).permutation(count)[:_MOST_DRAWN])

    def _draw_map(self, ax: Axes) -> None:
        drawn, chances = self._sample(len(self.rows)), self.chances[:, self.shown]
        centres = chances.T @ self.events / chances.sum(axis=0)[:, None]
        places, marks = np.split(isomap(np.vstack([self.events[drawn], centres])), [len(drawn)])
        likeliest = self.chances[drawn].argmax(axis=1)
        for k, mark in zip(self.shown, marks, strict=True):
            style = self._style(k)
            ax.plot(*places[likeliest == k].T, markersize=4.5, markeredgewidth=0.5, alpha=0.7, **style)
            style["markeredgecolor"] = plots.INK
            ax.plot(*mark, markersize=13, markeredgewidth=1.3, zorder=3, **style)
        ax.set(xticks=[], yticks=[])
        ax.spines[:].set_visible(True)
        plots.label_panel(ax, "Subjects with an event, and representatives")

    def _draw_probabilities(self, ax: Axes) -> None:
        rows = np.unique(first_rows(self.outcomes)[self.outcomes.used])
        rows = rows[self._sample(len(rows))]
        paths = Paths.of(self.design[rows], Periods(self.outcomes.entry[rows], np.arange(len(rows))), "entry")
        upper = np.maximum(self.model.last_time_, paths.start * (1 + 1e-3))
        chances = self.model._winners(
            self.subrisks, paths, upper, np.zeros(len(rows), int), 0.5, _DRAWS
        ).estimate
        direction = np.linalg.svd(chances - chances.mean(axis=0), full_matrices=False)[2][0]
        chances = chances[np.argsort(chances @ direction, kind="stable")][:, self.shown]
        steps = np.vstack([chances, chances[-1]]).T
        ax.stackplot(range(len(rows) + 1), steps, colors=self.colours[self.shown], step="post", linewidth=0)
        ax.set(xlim=(0, len(rows)), xticks=[])
        plots.percent_axis(ax, 1)
        plots.label_panel(ax, "Each subject's probability of each sub-risk", counted(len(rows), "subject"))

    def _listing(self) -> pd.DataFrame:
        """The first subjects whose known outcome leaves the sub-risk open."""
        lines, outcomes = [], self.outcomes
        for index in np.flatnonzero((self.chances > 0).sum(axis=1) > 1)[:_MOST_LISTED]:
            row = self.rows[index]
            cause, lower, upper = outcomes.cause[row], outcomes.time[row], outcomes.upper[row]
            what = (
                "Unknown cause"
                if cause == UNKNOWN_CAUSE
                else cause_name(self.model.causes_[cause - 1], capital=True)
            )
            when = (
                f"at {number(lower)}" if upper == lower else f"by {number(upper)}" if upper < np.inf else ""
            )
            chances = {self.names[k]: percent(self.chances[index, k] or np.nan) for k in self.shown}
            lines.append({"Row": str(row), "Outcome": f"{what} {when}".strip()} | chances)
        table = pd.DataFrame(lines)
        table.attrs["caption"] = (
            "Which sub-risk it was, given the outcome, for the first events (rows count from 0)"
        )
        return table


def isomap(points: np.ndarray) -> np.ndarray:
    """Two coordinates that keep the distances along the graph of each point's five nearest neighbours."""
    from sklearn.manifold import Isomap

    distinct, where = np.unique(points.round(9), axis=0, return_inverse=True)
    if distinct.shape[1] <= 2 or len(distinct) <= 3:  # already flat, or too few for a graph
        centred = distinct - distinct.mean(axis=0)
        flat = (
            centred if distinct.shape[1] <= 2 else centred @ np.linalg.svd(centred, full_matrices=False)[2].T
        )
        return np.pad(flat, [(0, 0), (0, 2)])[where, :2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scikit-learn joins a graph that is in pieces, and says so
        model = Isomap(n_neighbors=min(_NEIGHBOURS, len(distinct) - 1), eigen_solver="dense")
        return model.fit_transform(distinct)[where]
