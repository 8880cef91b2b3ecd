"""The report's sections on the fit itself: parameters, convergence and notices."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from riskrace.data.columns import counted
from riskrace.estimator.model import Estimator
from riskrace.notices import Notice
from riskrace.report import plots
from riskrace.report.page import Captioned, Section
from riskrace.report.registry import listed_parameters, registered
from riskrace.report.wording import BLANK, level_name
from riskrace.sampling.convergence import LEAST_ESS, MOST_RHAT

ANALYSED, FOUND, TRUST = "Analysed", "Found", "Trust"
_MOST_PARAMETERS = 40
_WORST_QUANTITIES = 5


class Verdict(NamedTuple):
    """Whether the computation can be trusted, as a heading and a sentence or two."""

    sound: bool
    heading: str
    words: str


def verdict(model: Estimator) -> Verdict:
    """The convergence verdict, for a reader who has never heard of a Markov chain."""
    diagnostics, chains = model.diagnostics_, model.fit_.chains
    if diagnostics["converged"]:
        if chains > 1:
            reason = f"The {chains} independent runs of the calculation agree with each other."
        elif chains:
            reason = "The two halves of the calculation's single run agree with each other."
        else:
            reason = "The calculation reached a stable answer."
        return Verdict(True, "The fit converged", reason)
    advice = f"The numbers on this page may be off. {diagnostics.get('remedy') or ''}".strip()
    if chains and diagnostics.get("max_rhat") is None:
        return Verdict(False, "The fit is too short to judge", advice)
    return Verdict(False, "The fit has not converged", advice)


def opening(
    title: str, facts: dict[str, list[str]], notices: Sequence[Notice], *, sound: bool = True
) -> Section:
    """A page's first box. Warnings come before all else."""
    warnings = [notice.message for notice in notices if notice.level == "warning"]
    tone = "good" if sound and not warnings else "warning"
    title += f"; {counted(len(warnings), 'warning')}" * bool(warnings)
    return Section(f"In short: {title}", facts={"Warnings": warnings} | facts, tone=tone)


def framed(
    model: Estimator,
    headline: str | dict[str, list[str]],
    findings: list[Section],
    notices: Sequence[Notice],
    level: float,
) -> list[Section]:
    """A fit's findings, after its headline and verdict, and before the details of the computation."""
    judged, facts = verdict(model), {FOUND: [headline]} if isinstance(headline, str) else headline
    warned = {notice.message for notice in notices if notice.level == "warning"}
    trust = [judged.words, *(words for words in facts.get(TRUST, ()) if words not in warned)]
    others = [notice for notice in notices if notice.code != "convergence" or judged.sound]
    return [
        opening(judged.heading.lower(), facts | {TRUST: trust}, others, sound=judged.sound),
        *findings,
        convergence_section(model),
        parameters_section(model, level),
        notices_section(notices),
    ]


def parameters_section(model: Estimator, level: float) -> Section:
    """The model's parameters, without the columns that this kind of fit leaves empty."""
    summary, meaning = registered(listed_parameters, model, model.summary(level))
    if summary.empty:
        return Section(
            "Parameters", "This model has no parameters to list: its curves describe it.", folded=True
        )
    shown = summary.head(_MOST_PARAMETERS)
    table = _with_diagnostics(shown).dropna(axis="columns", how="all")
    bounds = {"lower": f"Lower {level_name(level)}", "upper": f"Upper {level_name(level)}"}
    table = table.rename(columns={"name": "Parameter", "mean": "Estimate", "sd": "SD", **bounds})
    notes = []
    if len(shown) < len(summary):
        notes.append(f"These are the first {len(shown)} of {len(summary):,}. parameters.csv has them all.")
    text = f"The model's parameters, in the units of the data. {meaning}"
    return Section("Parameters", text, tables=[table], notes=notes, folded=True)


def convergence_section(model: Estimator) -> Section:
    """The verdict and its evidence."""
    fit, diagnostics, judged = model.fit_, model.diagnostics_, verdict(model)
    text, tables = [f"{judged.heading}. {judged.words}"], []
    if fit.chains:
        text.append(
            f"The model was fitted by simulation (Markov chain Monte Carlo): {counted(fit.chains, 'chain')} "
            f"of {counted(fit.draws // fit.chains, 'draw')}. R-hat measures how far the chains disagree and "
            f"should be at most {MOST_RHAT}. The effective sample size (ESS) is how many independent draws "
            f"they are worth and should be at least {LEAST_ESS}."
        )
        if covers := diagnostics.get("covers"):
            text.append(
                f"The verdict covers {covers}. Other parameters may have a higher R-hat without harm to "
                "those."
            )
        if error := diagnostics.get("max_mcse"):
            text.append(
                f"The simulation's own error in a predicted risk is at most {100 * error:.2g} percentage "
                "points (one standard error)."
            )
    elif not fit.draws:
        text.append("The fit is a single best estimate, so the curves come without intervals.")
    if fit.approximate:
        text.append(
            "The intervals come from an approximation of the posterior, and may be too narrow or wide."
        )
    if diagnostics.get("quantities"):
        quantities = pd.DataFrame(diagnostics["quantities"])
        worst = quantities.nlargest(_WORST_QUANTITIES, "rhat").index.union([quantities["ess"].idxmin()])
        shown = quantities.loc[worst].sort_values("rhat", ascending=False)
        table = _with_diagnostics(shown).rename(columns={"name": "Quantity"})
        table["Verdict"] = [
            "chains disagree" if rhat > MOST_RHAT else "too few draws" if ess < LEAST_ESS else "fine"
            for rhat, ess in zip(shown["rhat"], shown["ess"], strict=True)
        ]
        tables.append(Captioned(f"The least settled of the {len(quantities):,} quantities checked", table))
    notes = [
        "Convergence says that the calculation is sound, not that the model predicts well for new subjects."
    ]
    figures = [_history_figure(model.history_)] if len(vars(model).get("history_", ())) else []
    if figures:
        text.append(
            "The loss is minus the log posterior for each row. It should level off as the optimiser ends."
        )
    return Section("Convergence", text, figures=figures, tables=tables, notes=notes, folded=True)


def notices_section(notices: Sequence[Notice]) -> Section:
    """What was changed, left out or found doubtful."""
    if not notices:
        return Section("Notices", "Nothing was changed, left out or found doubtful.", folded=True)
    ordered = sorted(notices, key=lambda notice: notice.level != "warning")
    text = ["Warning: " * (notice.level == "warning") + notice.message for notice in ordered]
    return Section(f"Notices ({len(notices)}): what was changed, left out or doubtful", text, folded=True)


def _with_diagnostics(table: pd.DataFrame) -> pd.DataFrame:
    """Write out the columns ess and rhat, or drop them if they are empty."""
    written = {
        heading: table[name].map(layout.format, na_action="ignore").fillna(BLANK)
        for name, heading, layout in (("ess", "ESS", "{:,.0f}"), ("rhat", "R-hat", "{:.3f}"))
        if table[name].notna().any()
    }
    return table.drop(columns=["ess", "rhat"]).assign(**written)


def _history_figure(history: pd.DataFrame) -> Figure:
    ax = plots.new_panel("The optimiser's loss, step by step")
    for number, (name, label) in enumerate(
        {"loss": "Training rows", "held_out_loss": "Held-out rows"}.items()
    ):
        runs = history.dropna(subset=name).groupby(history["start"].diff().ne(0).cumsum())
        for place, (_, own) in enumerate(runs):
            ax.plot(
                own["step"], own[name], ".-", color=plots.cause_colour(number), label=None if place else label
            )
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, high - 0.01), max(high, low + 0.01))  # less is noise
    ax.ticklabel_format(axis="y", useOffset=False)
    plots.label_panel(ax, "Loss", "Step")
    plots.number_axis(ax, 6)
    plots.legend(ax)
    return plots.figure_of(ax)
