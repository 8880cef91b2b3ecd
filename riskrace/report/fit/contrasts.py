"""The cohort's mean risk with a covariate set to one value for everybody, against another."""

from typing import Any

import numpy as np
import pandas as pd

from riskrace.estimator.derived import contrast, with_values
from riskrace.report.fit.scope import FEW_VALUES, Scope
from riskrace.report.page import Section
from riskrace.report.wording import estimate, number, percent, points, ratio, written

MOST_SUBJECTS = 256
_MOST_COVARIATES = 20
#: The covariates share about this many comparisons, beyond one each.
_MOST_CONTRASTS = 12


def contrasts_section(scope: Scope, strongest: list[str]) -> Section:
    """A table for each cause, with a line for each comparison."""
    columns = scope.varying if len(scope.varying) <= _MOST_COVARIATES else strongest
    rows, horizon = scope.sample(MOST_SUBJECTS), np.array([scope.main_horizon])
    design, lines = scope.design[rows], dict[int, list[dict[str, str]]]()
    wanted = [(column, *_values(scope, column)) for column in columns]
    room = max(_MOST_CONTRASTS // len(wanted), 1) + 1
    for column, reference, others in wanted:
        values = [reference, *others[:room]]
        base, *sides = (
            scope.pooled(one, horizon) for one in with_values(scope.model.encoder_, design, column, values)
        )
        for value, side in zip(values[1:], sides, strict=True):
            first, second, difference, quotient = contrast(side, base, scope.level)
            for cause in scope.drawn_causes:
                lines.setdefault(cause, []).append(
                    {
                        "Covariate": column,
                        "Comparison": f"{written(value)} against {written(reference)}",
                        "Risks": f"{percent(first.item(cause))} against {percent(second.item(cause))}",
                        "Difference, points": estimate(
                            *(part.item(cause) for part in difference), write=points
                        ),
                        "Ratio": estimate(*(part.item(cause) for part in quotient), write=ratio),
                    }
                )
    tables = [pd.DataFrame(own) for own in lines.values()]
    for cause, table in zip(lines, tables, strict=True):
        table.attrs["caption"] = f"Average risk of {scope.name(cause)} by time {number(horizon[0], 4)}"
    text = (
        "Each line gives every subject one value of a covariate, and then another, leaves all else as it was "
        f"at the start, and compares the cohort's average risk{scope.since} (a standardised contrast). "
        + (f"In brackets are {scope.interval}s. " if scope.has_bands else "")
        + "It is the effect of a treatment only if the other covariates hold all that decided who got it."
    )
    if "time_varying" in scope.outcomes.kinds:
        text += " Covariates keep their first values here, so the risks can be far from those observed."
    notes = ["A number is compared at its upper and lower quartile, or at its ends if it has few values."]
    if len(columns) < len(scope.varying):
        notes[0] += f" These are the {len(columns)} covariates that move a typical subject's risk most."
    if any(len(others) > room for _, _, others in wanted):
        notes[0] += " Of many categories, the commonest are compared."
    if len(rows) < len(scope.subjects):
        notes[0] += f" The averages are over a random {len(rows)} of the {len(scope.subjects):,} subjects."
    return Section("Contrasts", text, tables=tables, notes=notes)


def _values(scope: Scope, column: str) -> tuple[Any, list[Any]]:
    """A covariate's reference value, and those to set against it."""
    grid, seen = scope.model.encoder_.grid(column), scope.covariate(column).dropna()
    if not scope.model.encoder_.is_numeric(column):
        levels = grid if len(grid) == 2 else list(seen.value_counts().index)
        return levels[0], levels[1:]
    if len(grid) > FEW_VALUES and len(seen):
        low, high = (float(value) for value in np.quantile(seen, [0.25, 0.75], method="nearest"))
        if low < high:
            return low, [high]
    return grid[0], [grid[-1]]
