"""The sub-risks' sections of the report."""

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from racing.classifier.estimator import DelegateRacingClassifier
from racing.classifier.report import render_report
from racing.estimator import DelegateRacing
from racing.subrisks.alignment import MAIN_SHARE, event_shares
from racing.subrisks.plots import MOST_DRAWN, Subjects, drawn_causes, subrisk_name
from racing.subrisks.pooling import CONFIDENCE, LEAST_EVENTS, Subrisk
from racing.subrisks.tables import model_subrisks, representatives
from riskrace.data.columns import counted
from riskrace.data.outcomes.validation import Outcomes
from riskrace.estimator.model import computing
from riskrace.report import Section, plots
from riskrace.report.page import Captioned
from riskrace.report.registry import (
    classifier_page,
    listed_parameters,
    model_findings,
    model_in_words,
    model_sections,
)
from riskrace.report.wording import Words, estimate, listed, number, risk

_MOST_FEATURES, _MOST_COLUMNS = 15, 3


classifier_page.register(DelegateRacingClassifier, render_report)


@model_in_words.register
def _in_words(model: DelegateRacing) -> str:
    source = "Zhang and Zhou, 2018" if model.shape == "fixed" else "Zhang, Xu, Wang and Zhou, 2023"
    return f"{model.title}, a Bayesian model of competing risks ({source})"


@listed_parameters.register
def _without_subrisks(model: DelegateRacing, summary: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    return summary[~summary["name"].str.contains(", sub-risk ")], (
        "This model lets a hazard ratio change with time and with the covariates, so a log_hazard_ratio is "
        "an "
        "average: per unit, between the 10th and 90th percentile, over the events. parameters.csv has the "
        "rest."
    )


@model_sections.register
def subrisk_sections(
    model: DelegateRacing, X: pd.DataFrame, outcomes: Outcomes, words: Words
) -> list[Section]:
    """If a cause has several sub-risks, what they are and whom they strike."""
    if not any(one.number > 1 for one in model_subrisks(model.predictor_)):
        return []
    sections = [_weights_section(words, model)]
    if model.terms_.features and outcomes.cause.any():
        with computing(model):
            if (subjects := Subjects(model, model.terms_.design(X), outcomes, words)).shown:
                sections.append(_subjects_section(subjects))
    return sections


@model_findings.register
def _subrisks_found(model: DelegateRacing, words: Words) -> list[str]:
    counts = np.bincount(
        [one.cause for one in model_subrisks(model.predictor_)], minlength=len(model.causes_)
    )
    found = [f"{counts[j]} for {words.cause(model.causes_[j])}" for j in drawn_causes(model) if counts[j] > 1]
    if found:
        return [f"The data establish distinct sub-risks: {listed(found)}."]
    return ["No cause shows distinct sub-risks."] * (model.max_subrisks > 1)


def _weights_section(words: Words, model: DelegateRacing) -> Section:
    fit, subrisks, causes = model.fit_, model_subrisks(model.predictor_), drawn_causes(model)
    counts = np.bincount([one.cause for one in subrisks])
    found = listed([f"{counted(counts[j], 'sub-risk')} for {words.cause(model.causes_[j])}" for j in causes])
    text = [
        "The model lets each cause arise by several routes, called sub-risks, each with its own timing and "
        f"its own dependence on the covariates. The data establish {found}. A sub-risk is a statistical "
        "pattern, and no proof of a distinct mechanism."
    ]
    figures = []
    if fit.arrays["events"].shape[-1] > 1:
        figures.append(_shares_figure(words, model, causes, counts))
        text.append(
            "The bars rank the model's components by the share of a cause's events that they account for. "
            "Pale ones are not needed for certain, and are counted with the sub-risk most like them. A "
            f"component is needed if it wins {MAIN_SHARE:.0%} of the events, and at least {LEAST_EVENTS}"
            + (f", with a probability of {CONFIDENCE:.0%}." if fit.chains else ".")
        )
    notes = [
        "Parameters are in the units of the data. A positive coefficient brings a sub-risk's event forward. "
        "A log ratio scales that sub-risk's hazard at all times. At the very start the two add up to its log "
        "hazard ratio, and the coefficient's part then fades. Quote the section on effects instead. "
        "A sub-risk with a small weight is slow to reach more than a few subjects. With a shape above 1 its "
        "hazard rises before it falls; otherwise it falls from the start."
    ]
    if len(model.terms_.features) > _MOST_FEATURES:
        notes.append(f"The table has the first {_MOST_FEATURES} coefficients. parameters.csv has them all.")
    first, *others = _narrow(_summary_table(words, model, subrisks, causes))
    caption = "Each sub-risk's share of its cause's events, and its parameters" + (
        f", with {'approximate ' * fit.approximate}95% credible intervals" if fit.draws else ""
    )
    return Section(
        "Sub-risks", text, figures=figures, tables=[Captioned(caption, first), *others], notes=notes
    )


def _narrow(table: pd.DataFrame) -> list[pd.DataFrame]:
    """A table in parts that fit the page, each with the first column."""
    others = np.arange(1, table.shape[1])
    return [table.iloc[:, [0, *part]] for part in np.array_split(others, -(-len(others) // _MOST_COLUMNS))]


def _shares_figure(words: Words, model: DelegateRacing, causes: list[int], counts: np.ndarray) -> Figure:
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
        plots.label_panel(ax, words.cause(model.causes_[j], capital=True), "Component, busiest first", side)
    return figure


def _summary_table(
    words: Words, model: DelegateRacing, subrisks: list[Subrisk], causes: list[int]
) -> pd.DataFrame:
    lines = model.subrisk_summary()
    lines = lines[
        lines["feature"].isna() | lines["feature"].isin(lines["feature"].dropna().unique()[:_MOST_FEATURES])
    ]
    bounds = lines[["mean", "lower", "upper"]].to_numpy().reshape(len(subrisks), -1, 3)
    names = lines["quantity"].str.capitalize().str.replace("_", " ") + (
        " of " + lines["feature"].astype("string")
    ).fillna("")
    columns = {"": names.iloc[: bounds.shape[1]].tolist()}
    for one, (share, *others) in zip(subrisks, bounds, strict=True):
        if one.cause in causes:
            cells = [estimate(*line, write=_short) for line in others]
            cells[1] = "1" if model.shape == "fixed" else cells[1]
            columns[subrisk_name(words, model, one, subrisks)] = [
                "all" if np.nanmin(share) > 0.9999 else risk(*share),
                *cells,
            ]
    return pd.DataFrame(columns)


def _short(value: float) -> str:
    return number(value, 2)


def _subjects_section(subjects: Subjects) -> Section:
    text = (
        "On the left, each small mark is the mean of five or more like subjects with an event, who have the "
        "same likeliest sub-risk. "
        "Subjects with similar covariates lie close together (an Isomap, whose axes have no unit). A "
        "large mark is a sub-risk's representative: the average of the subjects that it struck. On the "
        "right, each thin column is a subject, and shows from its first covariates alone which sub-risk "
        "it would be, should an event come during follow-up."
    )
    table = representatives(subjects.model.predictor_, subjects.subrisks, subjects.events, subjects.chances)
    table = table.iloc[subjects.shown, :_MOST_FEATURES].T.set_axis(
        [subjects.names[k] for k in subjects.shown], axis=1
    )
    table.insert(0, "", table.index)
    caption = "The representatives: mean covariates, and the share in each category"
    notes = ["In Python, subrisk_probabilities gives these probabilities for any subject."]
    if max(len(subjects.rows), subjects.outcomes.subject.max() + 1) > MOST_DRAWN:
        notes[0] += f" Each panel shows at most {MOST_DRAWN} subjects, drawn at random."
    if len(subjects.model.terms_.features) > _MOST_FEATURES:
        notes[0] += (
            f" The table has the first {_MOST_FEATURES} of {len(subjects.model.terms_.features):,} features."
        )
    if len(subjects.rows) < np.count_nonzero(subjects.outcomes.cause):
        notes[0] += f" The representatives are those of a random {len(subjects.rows):,} events."
    return Section(
        "Whom each sub-risk strikes",
        text,
        figures=[subjects.figure()],
        tables=[Captioned(caption, table)],
        notes=notes,
    )
