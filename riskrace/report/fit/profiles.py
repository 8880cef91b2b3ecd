"""How the risk and the hazard ratios of a typical subject move as one covariate at a time is changed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from riskrace.analysis.characteristics import FEW_VALUES
from riskrace.curves import Band
from riskrace.report import plots
from riskrace.report.fit.scope import Scope
from riskrace.report.page import Section
from riskrace.report.wording import listed, number, percent, written

MOST_EFFECTS = 12
_MOST_SCREENED = 200
_MOST_LEVELS = 6
_POINTS = 17


@dataclass(frozen=True)
class Effect:
    """A risk or a ratio, with axes (values, causes), as a covariate or time takes each of `values`."""

    column: str
    values: list[Any]
    band: Band
    is_curve: bool = True

    @property
    def spread(self) -> float:
        """The largest difference that the covariate makes to any cause's risk."""
        return float(np.ptp(self.band.estimate, axis=0).max())


def strongest(scope: Scope) -> list[str]:
    """The covariates to show: all, or of many those that move a risk most."""
    if len(scope.varying) <= MOST_EFFECTS:
        return scope.varying
    screened = _effects(scope, scope.varying[:_MOST_SCREENED], scope.main_horizon, points=3)
    return [effect.column for effect in sorted(screened, key=lambda one: -one.spread)[:MOST_EFFECTS]]


def profiles_section(scope: Scope) -> Section | None:
    """The shape of each effect. A classical regression has one only where its formula gives it."""
    if not scope.varying or (scope.classical and scope.analysis.hazard_ratios.empty):
        return None
    encoder, notes, count, columns = scope.model.terms_, [], len(scope.varying), strongest(scope)
    if len(columns) < count:
        among = f"the first {_MOST_SCREENED} of the" if count > _MOST_SCREENED else "the"
        notes.append(
            f"These are the {len(columns)} that move a risk most, among {among} {count:,} covariates."
        )
    crowded = [
        name for name in columns if not encoder.is_numeric(name) and len(encoder.grid(name)) > _MOST_LEVELS
    ]
    if crowded:
        notes.append(f"Only the {_MOST_LEVELS} commonest categories are drawn for {listed(crowded)}.")

    typical = [
        f"{scope.words.term(name)} {written(value)}" for name, value in encoder.typical_row().iloc[0].items()
    ]
    notes.append(
        "The typical subject has the median or commonest value of each covariate: "
        f"{listed(typical, MOST_EFFECTS)}. A curve spans the central 95% of a covariate's values, or all of "
        "them if they are few."
    )
    text = [
        "Each panel takes a typical subject and changes one covariate. A flat curve means that it makes "
        "little "
        "difference. "
        + f"Shading and bars are {scope.interval}s. " * scope.has_bands
        + "The subject's covariates are held as they are throughout."
        * ("time_varying" in scope.outcomes.kinds),
        "A hazard ratio compares the rates at which a cause strikes those who are still event-free. A level "
        "line over time is what Cox's model assumes. Along a number, a straight line is one ratio for each "
        "unit, and a bend shows where that changes. hazard_ratios.csv has the figures.",
    ]
    figures = [_risk_figure(scope, columns), *_ratio_figures(scope, columns)]
    return Section(
        "Risk and hazard by covariate", text, figures=figures, notes=notes, folded=not scope.classical
    )


def _risk_figure(scope: Scope, columns: list[str]) -> Figure:
    effects, causes = _effects(scope, columns, scope.main_horizon), scope.drawn_causes
    title = f"Risk by {scope.words.when(scope.main_horizon)}{scope.since}"
    words = [
        f"{scope.name(j, capital=True)}. " + " ".join(scope.words.term(_in_words(one, j)) for one in effects)
        for j in causes
    ]
    figure, panels = _panels(scope, effects, title, f"{title}, for a typical subject. {' '.join(words)}")
    top = max(np.fmax(one.band.estimate, one.band.upper)[:, causes].max() for one in effects)
    for ax in panels:
        plots.percent_axis(ax, top)
    return figure


def _ratio_figures(scope: Scope, columns: list[str]) -> Iterator[Figure]:
    table = scope.analysis.hazard_ratios
    for along, lines in table[table["covariate"].isin(columns)].groupby("along"):
        effects, by = [], "term" if along == "time" else "covariate"
        for name, own in list(lines.groupby(by, sort=False))[:MOST_EFFECTS]:
            cells = own[["estimate", "lower", "upper"]].to_numpy().reshape(len(scope.events), -1, 3).T
            effects.append(Effect(str(name), own[along].iloc[: cells.shape[1]].tolist(), Band(*cells)))
        title = f"Hazard ratio against the median, at {scope.words.when(lines['time'].iloc[0])}"
        title = f"Hazard ratio over {scope.words.axis('time')}" if along == "time" else title
        figure, panels = _panels(scope, effects, title, f"{title}, for a typical subject.")
        reach = np.abs(np.log(lines[["estimate", "lower", "upper"]].to_numpy()))
        reach = np.exp(np.clip(1.1 * min(np.nanmax(reach), 2 * reach[:, 0].max()), 0.5, 7))
        for ax in panels:
            ax.axhline(1, color=plots.MUTED, linewidth=0.8)
            ax.set(ylim=(1 / reach, reach), yscale="log")
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if reach < 8 else (1,), numticks=7))
            ax.yaxis.set_minor_locator(NullLocator())
            ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
        yield figure


def _grid(scope: Scope, column: str, points: int) -> list[Any]:
    """The values to try: a number's grid, or the commonest categories in their usual order."""
    values = scope.model.terms_.grid(column, points)
    if scope.model.terms_.is_numeric(column) or len(values) <= _MOST_LEVELS:
        return values
    commonest = (
        scope.model.terms_.read(scope.analysis.population.X, column).value_counts().index[:_MOST_LEVELS]
    )
    return [level for level in values if level in commonest]


def _effects(scope: Scope, columns: list[str], time: float, points: int = _POINTS) -> list[Effect]:
    """Predict all values of all covariates in one call."""
    grids = {column: _grid(scope, column, points) for column in columns}
    typical = scope.model.terms_.typical_row().iloc[0].to_dict()
    rows = pd.DataFrame([typical | {column: value} for column, values in grids.items() for value in values])
    ends = np.cumsum([len(values) for values in grids.values()])[:-1]
    parts = [np.split(part, ends) for part in scope.band(scope.model.terms_.design(rows), time)]
    curved = {name: scope.model.terms_.is_numeric(name) and len(grids[name]) > FEW_VALUES for name in grids}
    return [
        Effect(name, grids[name], Band(*own), curved[name]) for name, *own in zip(grids, *parts, strict=True)
    ]


def _panels(scope: Scope, effects: list[Effect], title: str, alt: str) -> tuple[Figure, list[Axes]]:
    """A panel for each covariate, with its values along the bottom."""
    columns = max(len(effects), 3) if len(effects) <= 5 else 3 if len(effects) in (6, 9) else 4
    room = 100 // columns  # characters across a panel
    slanted = [
        not one.is_curve and max(len(written(value)) + 1 for value in one.values) * len(one.values) > room
        for one in effects
    ]
    foot = 0.8 if any(slanted) else 0.36
    figure, panels = plots.new_figure(
        len(effects),
        columns=columns,
        height=1.6,
        foot=foot,
        legend=0.3 * (len(scope.drawn_causes) > 1),
        title=title,
        one_scale=True,
        alt=alt,
    )
    for ax, effect, slant in zip(panels, effects, slanted, strict=True):
        if effect.is_curve:
            ax.margins(x=0.06)
            plots.number_axis(ax, max(len(written(effect.values[end])) for end in (0, -1)))
        else:
            _name_levels(ax, effect.values, slant)
        plots.label_panel(ax, scope.words.term(effect.column))
        for place, cause in enumerate(scope.drawn_causes):
            _draw(scope, ax, effect, cause, 0.4 * ((place + 0.5) / len(scope.drawn_causes) - 0.5))
    if len(scope.drawn_causes) > 1:
        names = [plots.text(scope.name(cause, capital=True), 22) for cause in scope.drawn_causes]
        plots.legend_below(figure, panels[0].lines, names)
    return figure, panels


def _draw(scope: Scope, ax: Axes, effect: Effect, cause: int, shift: float) -> None:
    estimate, lower, upper = (part[:, cause] for part in effect.band)
    colour = plots.cause_colour(cause)
    if effect.is_curve:
        plots.draw_band(ax, effect.values, estimate, lower, upper, colour)
    else:
        places = np.arange(len(estimate)) + shift
        ax.vlines(places, lower, upper, color=colour, alpha=0.35, linewidth=5)
        ax.plot(places, estimate, "o", color=colour, markersize=6.5)


def _name_levels(ax: Axes, values: list[Any], slant: bool) -> None:
    labels = [plots.text(written(value), 16) for value in values]
    style: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if slant else {}
    ax.set_xticks(range(len(values)), labels, **style)
    ax.set_xlim(-0.5, len(values) - 0.5)


def _in_words(effect: Effect, cause: int) -> str:
    risks = effect.band.estimate[:, cause]
    low, high = (
        f"{percent(risks[i])} at {written(effect.values[i])}" for i in (risks.argmin(), risks.argmax())
    )
    return f"{effect.column}: from {low} to {high}."
