"""The report's forecast of the events to come."""

import pandas as pd

from riskrace.data.columns import counted
from riskrace.quantities.forecast import ANY
from riskrace.report.page import Section, side_by_side
from riskrace.report.wording import Words, estimate, level_name, number


def forecast_sentences(table: pd.DataFrame | None, words: Words) -> list[str]:
    """The total over the longest stretch."""
    if table is None:
        return []
    line = table[table["cause"] == ANY].sort_values("ahead").iloc[-1]
    interval = f" (prediction interval {line.lower:,.0f} to {line.upper:,.0f})" * bool(
        line.lower == line.lower
    )
    return [
        f"Of {counted(line.subjects, 'subject')} still event-free, {number(line.expected)} are expected to "
        f"have an event in {_stretch(line.ahead, words)}{interval}."
    ]


def forecast_section(table: pd.DataFrame | None, words: Words, level: float) -> Section | None:
    if table is None:
        return None
    cells = [estimate(line.expected, line.lower, line.upper) for line in table.itertuples()]
    lines = table.replace({"cause": {ANY: "Any cause"}}).assign(
        cell=cells, stretch=[_stretch(time, words).capitalize() for time in table["ahead"]]
    )
    caption = f"Events to expect, with {level_name(level)} prediction intervals"
    text = (
        "Each subject who is still event-free is followed on from its own time. The intervals allow for "
        "chance and for the error of the model, and assume that nobody leaves and that the hazards hold."
    )
    return Section(
        "Forecast",
        text,
        tables=side_by_side(words, lines, "stretch", "Over", caption),
        notes=["predictions.csv has each subject's risk."],
    )


def _stretch(time: float, words: Words) -> str:
    return f"the next {words.when(time)}" if words.unit else f"the next {number(time, 4)} units of time"
