"""The report of an external validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from riskrace.data.columns import counted
from riskrace.estimator import SurvivalEstimator
from riskrace.metrics.life_table import LifeTable
from riskrace.notices import Notice
from riskrace.numerics import largest
from riskrace.report import plots
from riskrace.report.figures import plot_calibration, plot_net_benefit
from riskrace.report.fit.scope import MOST_CAUSES
from riskrace.report.page import Section, render_page, side_by_side
from riskrace.report.status import ANALYSED, FOUND, TRUST, notices_section, opening, verdict
from riskrace.report.wording import Words, estimate, level_name, listed
from riskrace.version import __version__

_NAMES = {
    "auc": "AUC (0.5 is chance, 1 perfect)",
    "c_index": "Concordance (likewise)",
    "brier": "Brier score (lower is better)",
    "ipa": "IPA (0 is no gain, 1 perfect)",
    "oe_ratio": "Observed over expected (ideally 1)",
    "calibration_intercept": "Calibration intercept (ideally 0)",
    "calibration_slope": "Calibration slope (ideally 1)",
}
_ENOUGH_EVENTS, _MOST_HORIZONS = 100, 6


@dataclass(frozen=True, eq=False)
class Validation:
    """A model, the cohort that it was judged on, and the three tables of that."""

    model: SurvivalEstimator
    source: str
    causes: Sequence[Any]
    cohort: LifeTable
    level: float
    words: Words
    validation: pd.DataFrame
    calibration: pd.DataFrame
    net_benefit: pd.DataFrame
    #: The bootstrap refits behind a correction, and whether the model was fitted to this cohort.
    resamples: int = 0
    own: bool = False

    @property
    def title(self) -> str:
        return (
            "Internal validation" if self.resamples else "Apparent performance" if self.own else "Validation"
        )

    @property
    def standing(self) -> str:
        """What the scores are worth."""
        if self.resamples:
            return (
                f"The scores and the calibration are corrected for optimism, by {self.resamples:,} bootstrap "
                "refits. They speak of new subjects like these, and of no other setting."
            )
        if self.own:
            return "Caution: the model was fitted to these very subjects, so the scores flatter it."
        return "This is an external validation only if the model saw none of these subjects."

    @cached_property
    def subjects(self) -> int:
        """The size of the cohort."""
        return int(self.cohort.count[np.unique(self.cohort.subject, return_index=True)[1]].sum())

    @cached_property
    def horizon(self) -> float:
        """The last one that has scores."""
        return float(self.validation.dropna(subset="value")["time"].max())

    @cached_property
    def events(self) -> dict[Any, int]:
        """The events by the horizon, of the commonest causes that have any."""
        counts = (self.cohort.shares @ (self.cohort.count * (self.cohort.exit <= self.horizon))).round()
        return {self.causes[j]: int(counts[j]) for j in largest(counts, MOST_CAUSES) if counts[j]}

    def sentences(self) -> list[str]:
        """For each cause, how well the model ranks, and whether its risks are too high or too low."""
        sentences = []
        for cause in self.events:
            lines = self.validation[
                (self.validation["cause"] == cause) & (self.validation["time"] == self.horizon)
            ]
            found = {line.metric: line for line in lines.itertuples()}
            ratio, slope = found["oe_ratio"], found["calibration_slope"]
            faults = ["too high"] * (ratio.upper < 1) + ["too low"] * (ratio.lower > 1)
            faults += ["too extreme"] * (slope.upper < 1) + ["too close together"] * (slope.lower > 1)
            sentences.append(
                f"{self.words.cause(cause, capital=True)} by {self.words.when(self.horizon)}: AUC "
                f"{_written(found['auc'], 2)}, "
                f"observed over expected {_written(ratio, 2)}, calibration slope {_written(slope, 2)}. "
                + (f"The predicted risks are {listed(faults)}." if faults else "No miscalibration is clear.")
            )
        return sentences


def render_validation(found: Validation, notices: Sequence[Notice]) -> str:
    """One self-contained page that says how well a model predicts in another cohort."""
    counts = listed([f"{count:,} had {found.words.cause(cause)}" for cause, count in found.events.items()])
    few = [found.words.cause(cause) for cause, count in found.events.items() if count < _ENOUGH_EVENTS]
    facts = {
        ANALYSED: [
            f"The model predicted {counted(found.subjects, 'subject')}, of whom {counts} by "
            f"{found.words.when(found.horizon)}."
        ],
        FOUND: found.sentences(),
        TRUST: [
            f"Brackets hold {level_name(found.level)} confidence intervals. They take the model as given.",
            found.standing,
            f"Caution: under {_ENOUGH_EVENTS} events of {listed(few)} are too few for a precise verdict."
            * bool(few),
            "Caution: each subject keeps the covariates of its first row. Where those worsen with time, a "
            "model that was fitted to all rows will seem to predict too low."
            * (len(found.cohort.rows) > len(np.unique(found.cohort.subject))),
            "Caution: the model's own fit had not converged." * (not verdict(found.model).sound),
        ],
    }
    tables = []
    for time in found.validation["time"].unique()[::-1][:_MOST_HORIZONS]:
        lines = found.validation[found.validation["time"] == time]
        lines = lines.assign(
            metric=lines["metric"].map(_NAMES),
            cell=[
                _written(line, 3)
                + (
                    f"; apparent {line.apparent:z.3f}"
                    if found.resamples and line.apparent == line.apparent
                    else ""
                )
                for line in lines.itertuples()
            ],
        )
        tables += side_by_side(found.words, lines, "metric", "Measure", f"By {found.words.when(time)}")
    sections = [
        opening("how the model predicts here", facts, notices),
        Section(
            "Calibration",
            "Each dot is a group of subjects with similar predictions. Dots above the dashed line are groups "
            "whose risk the model underestimates.",
            figures=[
                plots.figure_of(
                    plot_calibration(found.calibration, cause, found.horizon, **vars(found.words))
                )
                for cause in found.events
            ],
        ),
        Section("Scores", tables=tables, notes=["validation.csv has every cause and horizon."]),
        Section(
            "Decision curve",
            "Suppose that all whose predicted risk passes a threshold are treated. Net benefit is the share "
            "of "
            "subjects treated rightly, less those treated in vain, weighted by the threshold's odds. The "
            "model "
            "is of use at the thresholds where its line is the highest.",
            figures=[
                plots.figure_of(
                    plot_net_benefit(found.net_benefit, cause, found.horizon, **vars(found.words))
                )
                for cause in found.events
            ],
        ),
        Section("Methods", _methods(found)),
        notices_section(notices),
    ]
    return render_page(f"{found.title}: {found.source}", sections, subtitle=found.model.title)


def _methods(found: Validation) -> str:
    outcome = "the weighted outcomes" if found.cohort.entered.any() else "jackknife pseudo-values"
    return (
        f"We scored the predicted cumulative incidences in {counted(found.subjects, 'subject')}. The AUC, "
        "Wolbers' concordance and the Brier score were weighted by the inverse probability of censoring, "
        "which was taken not to depend on the covariates. Observed risks and net benefit are Aalen-Johansen "
        f"estimates. The calibration intercept and slope come from regressing {outcome} on the predictions, "
        "with a complementary log-log link. Intervals come from influence functions. "
        + f"The whole fit was repeated in {found.resamples:,} bootstrap resamples, and the mean "
        "optimism was subtracted from all but the decision curve. "
        * bool(found.resamples)
        + f"We used riskrace {__version__}."
    )


def _written(line: Any, digits: int) -> str:
    return estimate(line.value, line.lower, line.upper, write=lambda x: f"{x:z.{digits}f}" if x == x else "–")
