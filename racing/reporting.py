"""The sub-risks' section of the report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from racing.summaries import MAIN_SHARE, event_shares, main_subrisks
from riskrace.report import Section
from riskrace.report.plots import INK, cause_colour, label_panel, new_figure, percent_axis
from riskrace.report.wording import cause_name, number, risk

Draws = Float[np.ndarray, "draws causes subrisks"]


def subrisk_section(causes: Sequence[Any], events: Draws, log_weights: Draws, shapes: Draws) -> Section:
    """How each cause's events divide among its aligned sub-risks."""
    shares, present = event_shares(events), log_weights > -np.inf
    mean, (lower, upper) = shares.mean(axis=0), np.quantile(shares, [0.025, 0.975], axis=0)
    figure, panels = new_figure(
        len(causes), height=1.7, one_scale=True, alt="The share of each cause's events won by each sub-risk"
    )
    for j, ax in enumerate(panels):
        kept = np.flatnonzero(present[:, j].any(axis=0))
        ax.bar(kept + 1, mean[j, kept], width=0.6, color=cause_colour(j), alpha=0.75)
        ax.vlines(kept + 1, lower[j, kept], upper[j, kept], color=INK, linewidth=1.2)
        ax.set_xticks(kept + 1)
        ax.set_xlim(0.4, shares.shape[2] + 0.6)
        percent_axis(ax, 1)
        label_panel(ax, cause_name(causes[j], capital=True), "Sub-risk", "" if j else "Share of events")
    table = pd.DataFrame(
        {
            "Cause": cause_name(causes[j], capital=True),
            "Sub-risk": k + 1,
            "Share of events (95% interval)": risk(mean[j, k], lower[j, k], upper[j, k]),
            "Weight": number(np.median(np.exp(log_weights[present[:, j, k], j, k])), 2),
            "Shape": number(np.median(shapes[present[:, j, k], j, k]), 2),
        }
        for j, k in np.argwhere(main_subrisks(events))
    )
    return Section(
        "Sub-risk weights",
        "The model lets each cause arise by several routes, called sub-risks, each with its own timing "
        "and its own dependence on the covariates. The bars show the share of a cause's events that each "
        "route accounts for, and the lines are 95% credible intervals. Long lines mean that the data do "
        "not tell the routes apart, which does the predicted risks no harm. A sub-risk is a statistical "
        "pattern, and no proof of a distinct mechanism.",
        figures=[figure],
        tables=[table],
        notes=[
            f"The table gives posterior medians for sub-risks with at least {MAIN_SHARE:.0%} of their "
            "cause's events. A sub-risk with a small weight only ever reaches a few subjects. With a "
            "shape above 1 its hazard rises before it falls; otherwise it falls from the start."
        ],
    )
