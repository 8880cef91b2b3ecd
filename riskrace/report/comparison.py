"""The report of a comparison."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from riskrace.comparison.candidates import STACK
from riskrace.comparison.findings import Findings
from riskrace.data.columns import counted
from riskrace.metrics.life_table import row_counts
from riskrace.notices import Notice
from riskrace.report.comparison_figures import calibration_figures, ipa_figures
from riskrace.report.page import Section, render_page, side_by_side
from riskrace.report.status import FOUND, notices_section, opening
from riskrace.report.wording import BLANK, Words, estimate, level_name, listed, number, percent

_MOST_LINES = 60


def render_comparison(findings: Findings, notices: Sequence[Notice], words: Words) -> str:
    """One self-contained page that says which model predicts best, and how sure that is."""
    sections = [_headline(findings, notices), _ranking(findings, words)]
    if findings.with_covariates:
        sections.append(_calibration(findings, words))
    sections.append(_by_horizon(findings, words))
    if findings.weights is not None:
        sections.append(_stack(findings.weights))
    trial = findings.trial
    subjects = counted(row_counts(trial.table.outcomes)[trial.subjects].sum(), "subject")
    return render_page(
        f"Model comparison: {trial.table.source}",
        [*sections, notices_section(notices)],
        subtitle=f"{len(trial.folds)}-fold cross-validation of {subjects}",
    )


def _headline(findings: Findings, notices: Sequence[Notice]) -> Section:
    best, *others = findings.overall.index
    gain, lower, upper = findings.ipa(best)
    helps = best not in findings.without_covariates and lower > 0
    if best in findings.without_covariates or not gain > 0:
        title = "no model beat the average risk"
        text = "No model predicted held-out subjects better than giving everyone the same risk."
    else:
        title = f"{best} predicted best" if others else f"{best} predicted better than the average risk"
        text = (
            f"On subjects that it had not seen, {best} made errors {_points(gain)}% smaller than giving "
            f"everyone the same risk ({level_name(findings.level)} interval {_points(lower)}% to "
            f"{_points(upper)}%)."
        )
        text += "" if helps else " That gain could be chance."
    close = [name for name in others if not findings.behind(name)[1] > 0]
    clear = [name for name in others if name not in close]
    verdicts = [f"{best} is clearly ahead of {listed(clear)}."] * bool(clear)
    verdicts += [f"These data cannot tell {best} apart from {listed(close)}."] * bool(close)
    return opening(title, {FOUND: [text, " ".join(verdicts)]}, notices, sound=helps)


def _ranking(findings: Findings, words: Words) -> Section:
    trial, overall, level = findings.trial, findings.overall, level_name(findings.level)
    table = pd.DataFrame(
        {
            "Model": overall.index,
            f"IPA, % ({level} interval)": [_interval(findings.ipa(name)) for name in overall.index],
            "Points behind the best": [
                BLANK,
                *(_interval(findings.behind(name)) for name in overall.index[1:]),
            ],
            **_columns(overall),
        }
    )
    times = listed([words.when(time) for time in trial.times])
    text = [
        f"The subjects were split into {len(trial.folds)} folds, and each fold was predicted by models "
        f"fitted to the others. The table averages over the causes and the horizons ({times}).",
        "The Brier score is the mean squared error of a predicted risk: lower is better. IPA is the "
        "percentage by which it falls below that of Aalen-Johansen, which gives everyone the same risk. "
        "AUC and concordance say how well subjects are ranked by risk: 0.5 is chance and 1 is perfect.",
    ]
    notes = [
        "; ".join(f"{name}: {title}" for name, title in findings.titles.items()) + ".",
        "Intervals reflect the chance in who joined the cohort. They take the fitted models as given. "
        "Pooling the folds can put the AUC of a model that ranks at random a little under 0.5.",
    ]
    return Section("Ranking", text, tables=[table], notes=notes)


def _by_horizon(findings: Findings, words: Words) -> Section:
    cells = findings.scores.dropna(subset="time")
    wide = cells.loc[cells["metric"] == "ipa", ["cause", "time", "model"]]
    wide = wide.assign(**{str(name): lines["value"].to_numpy() for name, lines in cells.groupby("metric")})
    areas = cells[cells["metric"] == "auc"]
    wide["interval"] = [
        f" ({max(a, 0):.2f} to {min(b, 1):.2f})" * (a == a)
        for a, b in zip(areas["lower"], areas["upper"], strict=True)
    ]
    shown = wide.head(max(_MOST_LINES // len(findings.titles), 1) * len(findings.titles))
    table = pd.DataFrame(
        {
            "Cause": shown["cause"].map(lambda label: words.cause(label, capital=True)),
            words.axis("Horizon"): [number(time, 4) for time in shown["time"]],
            "Model": shown["model"],
            "IPA, %": shown["ipa"].map(_points),
            **_columns(shown),
        }
    )
    table["AUC"] += shown["interval"]
    table.loc[shown.duplicated(["cause", "time"]), table.columns[:2]] = ""
    text = (
        "Above the line at 0, a model beats giving everyone the same risk. A rare cause has wide intervals."
    )
    notes = ["metrics.csv has all of these scores, and differences.csv the gap between every two models."]
    return Section(
        "By cause and horizon", text, figures=ipa_figures(findings, words), tables=[table], notes=notes
    )


def _calibration(findings: Findings, words: Words) -> Section:
    text = (
        "Can the predicted risks be taken at face value? Each dot is a group of held-out subjects with "
        "similar predictions. A well-calibrated model stays near the dashed line. Dots above it are groups "
        "whose risk the model underestimates."
    )
    notes = [
        f"Observed risks are Aalen-Johansen estimates, with {level_name(findings.level)} intervals. "
        "calibration.csv has every model, cause and horizon."
    ]
    lines = findings.recalibration.dropna(subset="value")
    lines = lines[(lines["time"] == lines["time"].max()) & lines["model"].isin(findings.with_covariates)]
    lines = lines.assign(
        cell=[estimate(one.value, one.lower, one.upper, write="{:z.2f}".format) for one in lines.itertuples()]
    )
    tables = [
        table
        for metric, name in (
            ("oe_ratio", "Observed over expected"),
            ("calibration_slope", "Calibration slope"),
        )
        if len(own := lines[lines["metric"] == metric])
        for table in side_by_side(
            words, own, "model", "Model", f"{name} by {words.when(own['time'].max())}, ideally 1"
        )
    ]
    return Section(
        "Calibration", text, figures=calibration_figures(findings, words), tables=tables, notes=notes
    )


def _stack(weights: pd.DataFrame) -> Section:
    final, folds = weights[weights["fold"].isna()], weights.dropna(subset="fold").groupby("model")["weight"]
    table = pd.DataFrame(
        {
            "Model": final["model"],
            "Weight for new subjects": final["weight"].map(percent),
            "Range over the folds": [
                f"{percent(folds.min()[name])} to {percent(folds.max()[name])}" for name in final["model"]
            ],
        }
    )
    text = (
        f"The model called {STACK} is a weighted average of the others' predictions. The weights of each "
        "fold were learnt without that fold, so its scores are as fair as the rest."
    )
    return Section("The stacked average", text, tables=[table])


def _columns(scores: pd.DataFrame) -> dict[str, list[str]]:
    layouts = {"brier": ("Brier score", 4), "auc": ("AUC", 3), "c_index": ("Concordance", 3)}
    return {
        heading: [BLANK if np.isnan(value) else f"{value:.{digits}f}" for value in scores[metric]]
        for metric, (heading, digits) in layouts.items()
    }


def _points(share: float) -> str:
    return BLANK if np.isnan(share) else f"{100 * share:z.1f}"


def _interval(figures: np.ndarray) -> str:
    value, lower, upper = map(_points, figures)
    return value if lower == upper else f"{value} ({lower} to {upper})"
