"""How the risk of a typical subject moves as one covariate at a time is changed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from riskrace.curves import Band
from riskrace.report import plots
from riskrace.report.page import Section
from riskrace.report.scope import FEW_VALUES, Scope
from riskrace.report.wording import listed, number, percent

MOST_EFFECTS = 12
_MOST_SCREENED = 200
_MOST_LEVELS = 6
_POINTS = 17


@dataclass(frozen=True)
class Effect:
    """The risks at the main horizon, with axes (values, causes), as one covariate takes each of `values`."""

    column: str
    values: list[Any]
    band: Band

    @property
    def spread(self) -> float:
        """The largest difference that the covariate makes to any cause's risk."""
        return float(np.ptp(self.band.estimate, axis=0).max())


def effects_section(scope: Scope) -> Section:
    """One figure for each cause, with a panel for each covariate."""
    encoder, notes = scope.model.encoder_, []
    columns = scope.varying
    if len(columns) > MOST_EFFECTS:
        screened = _effects(scope, {name: _grid(scope, name, 3) for name in columns[:_MOST_SCREENED]})
        among = f"the first {len(screened)} of the" if len(screened) < len(columns) else "the"
        notes.append(
            f"These are the {MOST_EFFECTS} that move a risk most, among {among} {len(columns):,} covariates."
        )
        columns = [effect.column for effect in sorted(screened, key=lambda one: -one.spread)[:MOST_EFFECTS]]
    effects = _effects(scope, {name: _grid(scope, name, _POINTS) for name in columns})
    crowded = [
        name for name in columns if not encoder.is_numeric(name) and len(encoder.grid(name)) > _MOST_LEVELS
    ]
    if crowded:
        notes.append(f"Only the {_MOST_LEVELS} commonest categories are drawn for {listed(crowded)}.")

    typical = [f"{name} {_written(value)}" for name, value in encoder.typical_row().iloc[0].items()]
    notes.append(
        "The typical subject has the median or commonest value of each covariate: "
        f"{listed(typical, MOST_EFFECTS)}. A curve spans the central 95% of a covariate's values, or all of "
        "them if they are few."
    )
    text = (
        f"Each panel takes a typical subject, changes one covariate, and shows the risk by time "
        f"{number(scope.main_horizon, 4)}. A flat curve means that the covariate makes little difference. "
        + (f"Shading and bars are {scope.interval}s. " if scope.has_bands else "")
        + "These are associations: they do not show what a treatment that changed a covariate would do."
    )
    if len(scope.events) > 1:
        text += " A covariate can also lower the risk of one cause just by making another come first."
    figures = [_figure(scope, effects, cause) for cause in scope.drawn_causes]
    return Section("Risk by covariate", text, figures=figures, notes=notes)


def _grid(scope: Scope, column: str, points: int) -> list[Any]:
    """The values to try: a number's grid, or the commonest categories in their usual order."""
    values = scope.model.encoder_.grid(column, points)
    if scope.model.encoder_.is_numeric(column) or len(values) <= _MOST_LEVELS:
        return values
    commonest = scope.covariate(column).value_counts().index[:_MOST_LEVELS]
    return [level for level in values if level in commonest]


def _effects(scope: Scope, grids: Mapping[str, list[Any]]) -> list[Effect]:
    """Predict all values of all covariates in one call."""
    typical = scope.model.encoder_.typical_row().iloc[0].to_dict()
    rows = pd.DataFrame([typical | {column: value} for column, values in grids.items() for value in values])
    band = scope.risks(rows, np.array([scope.main_horizon]))
    ends = np.cumsum([len(values) for values in grids.values()])[:-1]
    parts = [np.split(part[..., 0], ends) for part in band]
    return [Effect(column, grids[column], Band(*own)) for column, *own in zip(grids, *parts, strict=True)]


def _figure(scope: Scope, effects: list[Effect], cause: int) -> Figure:
    title = f"Risk of {scope.name(cause)} by time {number(scope.main_horizon, 4)}"
    curved = [scope.model.encoder_.is_numeric(one.column) and len(one.values) > FEW_VALUES for one in effects]
    columns = max(len(effects), 3) if len(effects) <= 5 else 3 if len(effects) in (6, 9) else 4
    room = 100 // columns  # characters across a panel
    slanted = [
        not curve and max(len(_written(value)) + 1 for value in one.values) * len(one.values) > room
        for one, curve in zip(effects, curved, strict=True)
    ]
    figure, panels = plots.new_figure(
        len(effects),
        columns=columns,
        height=1.6,
        foot=0.8 if any(slanted) else 0.36,
        title=title,
        one_scale=True,
        alt=f"{title}, for a typical subject. " + " ".join(_in_words(one, cause) for one in effects),
    )
    top = max(np.fmax(one.band.estimate, one.band.upper)[:, cause].max() for one in effects)
    colour = plots.cause_colour(cause)
    for ax, effect, curve, slant in zip(panels, effects, curved, slanted, strict=True):
        estimate, lower, upper = (part[:, cause] for part in effect.band)
        if curve:
            plots.draw_band(ax, effect.values, estimate, lower, upper, colour)
            ax.margins(x=0.06)
            plots.number_axis(ax, max(len(_written(effect.values[end])) for end in (0, -1)))
        else:
            places = np.arange(len(estimate))
            ax.vlines(places, lower, upper, color=colour, alpha=0.35, linewidth=5)
            ax.plot(places, estimate, "o", color=colour, markersize=6.5, clip_on=False)
            _name_levels(ax, effect.values, slant)
        plots.percent_axis(ax, top)
        plots.label_panel(ax, effect.column)
    return figure


def _name_levels(ax: Axes, values: list[Any], slant: bool) -> None:
    labels = [plots.text(_written(value), 16) for value in values]
    style: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if slant else {}
    ax.set_xticks(range(len(values)), labels, **style)
    ax.set_xlim(-0.5, len(values) - 0.5)


def _in_words(effect: Effect, cause: int) -> str:
    risks = effect.band.estimate[:, cause]
    low, high = (
        f"{percent(risks[i])} at {_written(effect.values[i])}" for i in (risks.argmin(), risks.argmax())
    )
    return f"{effect.column}: from {low} to {high}."


def _written(value: Any) -> str:
    return "missing" if pd.isna(value) else number(value) if isinstance(value, float) else str(value)
