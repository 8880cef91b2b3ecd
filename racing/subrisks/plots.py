"""The picture of whom each sub-risk strikes."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from racing.subrisks.pooling import Subrisk
from racing.subrisks.tables import events_won, model_subrisks, winners
from riskrace.data.columns import counted
from riskrace.data.design.matrix import Design
from riskrace.data.outcomes.validation import Outcomes
from riskrace.estimator.survival import SurvivalEstimator
from riskrace.metrics.life_table import subject_rows
from riskrace.numerics import largest
from riskrace.prediction.paths import Paths
from riskrace.privacy import FEWEST_SUBJECTS, neighbour_means
from riskrace.report import plots
from riskrace.report.fit.scope import MOST_CAUSES
from riskrace.report.wording import Words

_DRAWS = 100

_MOST_EVENTS, MOST_DRAWN = 2000, 250

_NEIGHBOURS = 5

_MARKERS = "o^sDvP"

_MOST_PROFILED = 10


def drawn_causes(model: SurvivalEstimator) -> list[int]:
    """The commonest causes."""
    totals = model.fit_.arrays["events"].sum(axis=-1).mean(axis=0)
    return largest(totals, MOST_CAUSES)


def subrisk_name(words: Words, model: SurvivalEstimator, one: Subrisk, subrisks: list[Subrisk]) -> str:
    """A sub-risk in words. One that is alone goes by its cause."""
    alone = sum(other.cause == one.cause for other in subrisks) == 1
    return words.cause(model.causes_[one.cause], capital=True) + ("" if alone else f", sub-risk {one.number}")


class Subjects:
    """The subjects with an event, or a sample of them, and the chance that each sub-risk struck them."""

    def __init__(self, model: SurvivalEstimator, design: Design, outcomes: Outcomes, words: Words) -> None:
        self.model, self.design, self.outcomes, self.subrisks = (
            model,
            design,
            outcomes,
            model_subrisks(model.predictor_),
        )
        self.rows, self.events, self.chances = events_won(
            model.predictor_, self.subrisks, design, outcomes, _DRAWS, _MOST_EVENTS, model.seed
        )
        self.words = words
        self.names = [subrisk_name(words, model, one, self.subrisks) for one in self.subrisks]
        causes, struck = drawn_causes(model), self.chances.sum(axis=0) >= FEWEST_SUBJECTS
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

    def figure(self) -> Figure:
        alt = "An Isomap of the subjects with an event and of each sub-risk's representative, and each "
        lines = -(-len(self.shown) // 4)
        figure, (left, right, below) = plots.new_figure(
            3,
            columns=2,
            height=2.8,
            foot=0.5,
            legend=0.1 + 0.22 * lines,
            alt=alt + "subject's probability of each sub-risk.",
        )
        self._draw_map(left)
        self._draw_probabilities(right)
        self._draw_profiles(below)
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
        return np.sort(np.random.default_rng(self.model.seed).permutation(count)[:MOST_DRAWN])

    def _draw_profiles(self, ax: Axes) -> None:
        """The features in which the sub-risks' subjects differ most, across the foot of the figure."""
        chances = self.chances[:, self.shown]
        means = chances.T @ (self.events - self.events.mean(axis=0)) / chances.sum(axis=0)[:, None]
        means /= np.maximum(self.events.std(axis=0), 1e-12)
        chosen = np.argsort(np.ptp(means, axis=0), kind="stable")[-_MOST_PROFILED:]
        ax.set_position((0.25, (box := ax.get_position()).y0, 0.73, box.height))
        ax.axvline(0, color=plots.MUTED, linewidth=0.8)
        for k, own in zip(self.shown, means, strict=True):
            ax.plot(own[chosen], range(len(chosen)), markersize=8, **self._style(k))
        features = self.model.terms_.features
        ax.set_yticks(range(len(chosen)), [plots.text(self.words.term(features[k].name), 30) for k in chosen])
        ax.set_ylim(-0.6, len(chosen) - 0.4)
        plots.label_panel(
            ax,
            "What tells the sub-risks apart",
            "Mean among those it strikes, in deviations from the mean of all events",
        )

    def _draw_map(self, ax: Axes) -> None:
        drawn, chances = self._sample(len(self.rows)), self.chances[:, self.shown]
        centres = chances.T @ self.events / chances.sum(axis=0)[:, None]
        places, marks = np.split(isomap(np.vstack([self.events[drawn], centres])), [len(drawn)])
        likeliest = self.chances[drawn].argmax(axis=1)
        for k, mark in zip(self.shown, marks, strict=True):
            style = self._style(k)
            means = neighbour_means(places[likeliest == k])
            ax.plot(*means.T, markersize=4.5, markeredgewidth=0.5, alpha=0.7, **style)
            style["markeredgecolor"] = plots.INK
            ax.plot(*mark, markersize=13, markeredgewidth=1.3, zorder=3, **style)
        ax.set(xticks=[], yticks=[])
        ax.spines[:].set_visible(True)
        plots.label_panel(ax, "Subjects with an event, and representatives")

    def _draw_probabilities(self, ax: Axes) -> None:
        rows = subject_rows(self.outcomes)
        rows = rows[self._sample(len(rows))]
        paths = Paths.entering(self.design[rows], self.outcomes.entry[rows])
        upper = np.maximum(self.model.last_time_, paths.start * (1 + 1e-3))
        chances = winners(
            self.model.predictor_, self.subrisks, paths, upper, np.zeros(len(rows), int), 0.5, _DRAWS
        ).estimate
        direction = np.linalg.svd(chances - chances.mean(axis=0), full_matrices=False)[2][0]
        chances = chances[np.argsort(chances @ direction, kind="stable")][:, self.shown]
        steps = np.vstack([chances, chances[-1]]).T
        ax.stackplot(range(len(rows) + 1), steps, colors=self.colours[self.shown], step="post", linewidth=0)
        ax.set(xlim=(0, len(rows)), xticks=[])
        plots.percent_axis(ax, 1)
        plots.label_panel(ax, "Each subject's probability of each sub-risk", counted(len(rows), "subject"))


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
