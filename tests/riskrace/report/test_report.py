"""The report, read back from its HTML, for a model whose curves are closed forms."""

import base64
import re
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

from riskrace.analysis.fitted import Analysis
from riskrace.cohort import OUTCOME_KINDS
from riskrace.data.bundled import load_dataset
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.errors import InputError
from riskrace.notices import Notice, collect_notices
from riskrace.posterior import Fit
from riskrace.report import Section, plots, render_page, render_report, wording
from riskrace.report.fit import incidence, profiles, scope
from riskrace.report.registry import model_sections
from riskrace.report.wording import Words
from tests.toy import Exponential, multiplier


class Page(HTMLParser):
    """What a reader gets: the text, the rows of the tables, and the images."""

    def __init__(self, html):
        super().__init__()
        self.html, self.text, self.tags, self.rows, self.images, self._cell = html, "", set(), [], [], False
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self._cell = tag in ("td", "th")
        if tag == "tr":
            self.rows.append([])
        elif tag == "img":
            self.images.append(dict(attrs))
        elif self._cell:
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self._cell = False

    def handle_data(self, data):
        self.text += data
        if self._cell:
            self.rows[-1][-1] += data

    def row(self, *start):
        return next(row for row in self.rows if tuple(row[: len(start)]) == start)

    def alt(self, start):
        return next(image["alt"] for image in self.images if image["alt"].startswith(start))

    @property
    def first(self):
        return re.search(r"<section.*?</section>", self.html, re.DOTALL)[0]

    def svg(self, index):
        return base64.b64decode(self.images[index]["src"].split(",")[1]).decode()


class Tolerant(Exponential):
    """Takes every kind of outcome, and has a section of its own."""

    outcome_kinds = frozenset(OUTCOME_KINDS)

    def infer(self, training):
        rates = np.random.default_rng(0).gamma(20, 0.01, (self.chains * self.draws, training.cohort.n_causes))
        return Fit({"rates": rates}, draws=len(rates), chains=self.chains)


@model_sections.register
def own_sections(model: Tolerant, X, outcomes, words):
    return [Section("Own section", f"Saw {len(X)} rows.")]


def report(model, X, y, **options):
    with collect_notices() as notices:
        model.fit(X, y)
        outcomes = validate_outcomes(y)
    return Page(render_report(model, X, outcomes, **{"source": "cohort.csv", "notices": notices, **options}))


def scope_of(model, X):
    return scope.Scope(
        Analysis(model, X, validate_outcomes(load_dataset("melanoma")[1]), np.array([5.0])), Words()
    )


def cohort(rows, causes=1):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"time": rng.exponential(size=rows), "event": np.arange(rows) % (causes + 1)})


@pytest.fixture(scope="module")
def melanoma():
    X, y = load_dataset("melanoma")
    X = X[["age", "ulcer"]].assign(age=X["age"].mask(X.index < 7))
    model = Exponential(draws=100, imputations=0)
    return model, X, report(model, X, y, times=[10, 5, 5, 40])


def test_the_page_stands_alone(melanoma):
    page = melanoma[2]
    assert not page.tags & {"script", "link", "iframe", "object"}
    assert not re.search(r"https?:|url\(|@import", page.html)
    assert len(page.images) == page.html.count("Save as SVG") > 5
    for index, image in enumerate(page.images):
        assert image["src"].startswith("data:image/svg+xml;base64,")
        assert len(image["alt"]) > 30
        ElementTree.fromstring(page.svg(index))


def test_the_cohort_is_counted(melanoma):
    _, X, page = melanoma
    assert "Of 205 subjects, 71 had an event" in page.text
    assert ["Cause 1", "57 (27.8%)"] in page.rows
    assert page.row("No event by the last contact (censored)")[1] == "134 (65.4%)"
    assert ["age", "{:.3g} ({:.3g} to {:.3g})".format(*X["age"].quantile([0.5, 0.25, 0.75]))] in page.rows
    assert page.row("age: missing")[1] == "7 (3.4%)"
    assert page.row("ulcer: present")[1] == "90 (43.9%)"
    assert "Caution: cause 2 has 14 events for 3 covariate terms" in page.first


@pytest.mark.filterwarnings("ignore:Column .age. has 7 missing")
def test_the_risks_are_the_models_and_those_of_r(melanoma):
    model, X, page = melanoma
    # survfit has 122 at risk at 5 years, and an incidence of 0.2235.
    _, _, followed, fitted, observed = page.row("Cause 1", "5")
    assert (followed, observed[:5]) == ("122", "22.4%")
    assert fitted.startswith(f"{model.predict(X, [5])[:, 1].mean():.1%} (")
    assert (
        f"By time 10, the model puts the average risk at {model.predict(X, [10])[:, 1].mean():.1%}"
        in page.text
    )
    assert page.row("", "40 (extrapolated)")[-1] == wording.BLANK


def test_effects_are_those_of_a_typical_subject(melanoma):
    model, _, page = melanoma
    ages = np.array(model.terms_.grid("age"))[[0, -1]]
    risks = model.predict(pd.DataFrame({"age": ages, "ulcer": "absent"}), [10])[:, 2, 0]
    assert re.search(rf"age: from {risks[0]:.1%} at \S+ to {risks[1]:.1%} at", page.alt("Risk by time 10"))


def test_the_headline_is_at_a_horizon_and_the_internals_are_folded():
    model = Exponential(draws=20)
    page = report(model, None, cohort(30, 2))
    assert f"By time {model.default_times_[-1]:.4g}, the model" in page.first
    assert re.findall(r"<details><summary><h2>(\w+)", page.html) == ["Convergence", "Parameters", "Notices"]


def test_warnings_come_first():
    notices = [Notice("mild", "A remark."), Notice("grave", "A doubt.", level="warning")]
    page = report(Exponential(), None, cohort(30), notices=notices)
    assert page.first.index("A doubt.") < page.first.index("Analysed") and "box warning" in page.first
    assert "A remark." in page.text and "A remark." not in page.first


def test_a_point_estimate_with_one_cause_and_no_covariates():
    page = report(Exponential(draws=0), None, cohort(30))
    assert len(page.images) == 1
    assert "every subject gets the same risks" in page.text
    assert "without intervals" in page.text
    assert not re.search(r"credible|R-hat|\bnan\b", page.text)
    assert page.row("Parameter") == ["Parameter", "Estimate"]


@pytest.mark.parametrize(
    ("draws", "heading"), [(1000, "converged"), (12, "has not converged"), (2, "is too short")]
)
def test_the_verdict_comes_first(draws, heading):
    page = report(Exponential(draws=draws), None, cohort(30))
    first = page.first
    assert f"In short: the fit {heading}" in first
    assert ("box warning" in first) == ("inference." in first) == (draws < 1000)


def test_labels_stay_text():
    labels = ["<b>", r"$\x$", "=1+1", "_${a}"]
    y = cohort(40, 2).replace({"event": {0: "censored", 1: labels[0], 2: labels[1]}})
    X = pd.DataFrame({labels[1]: np.arange(40.0) % 7, '"><b>': labels * 10})
    page = report(Exponential(), X, y, source="<b>{{ 1 + 1 }}", notices=[Notice("odd", "<b> & $x$")])
    assert "b" not in page.tags
    assert all(label in page.text for label in [*labels, "<b>{{ 1 + 1 }}", "<b> & $x$"])
    assert '"><b>' in page.alt("Risk by")
    for index in range(len(page.images)):
        ElementTree.fromstring(page.svg(index))


def test_a_label_with_an_underscore_reaches_the_legend():
    _, (ax,) = plots.new_figure()
    plots.draw_band(ax, [0, 1], [0, 1], [np.nan] * 2, [np.nan] * 2, "black", "_a\n$x$")
    assert [label.get_text().lstrip("\u200b") for label in ax.legend().get_texts()] == [r"_a \$x\$"]


def test_large_cohorts_are_capped_and_say_so(monkeypatch):
    monkeypatch.setattr(profiles, "MOST_EFFECTS", 2)
    rng, y = np.random.default_rng(0), cohort(3 * incidence.MOST_BALANCED)
    X = pd.DataFrame(
        {"strong": rng.normal(size=len(y)), "site": rng.choice(list("abcdefghi"), len(y)), "z": 1.0}
    )
    page = report(Exponential(), X.assign(z=rng.random(len(y))), y)
    assert "sample of 512 of the 1,536 subjects" in page.text
    assert "200 of the 400 draws" in page.text
    assert "the 2 that move a risk most, among the 3 covariates" in page.text
    assert "typical subject. The event. strong: from" in page.alt("Risk by")


def test_many_causes_are_all_tabled_but_not_all_drawn():
    page = report(Exponential(), None, cohort(80, 8), times=[1])
    assert page.row("Cause 8", "1")
    assert f"the {scope.MOST_CAUSES} commonest of 8 causes" in page.text


def test_a_changing_cohort_is_compared_through_the_hazards_of_those_at_risk():
    """Until time 2 the hazard is that of x = 1 and 2, and from then on that of x = 9 and 8."""
    y = pd.DataFrame({"id": [1, 1, 2, 2], "entry": [2, 0, 0, 2], "time": [4, 2, 2, 4], "event": [1, 0, 0, 0]})
    X, model = pd.DataFrame({"x": [9.0, 1, 2, 8]}), Tolerant(draws=100)
    page = report(model, X, y, times=[3, 5])
    multipliers = multiplier(model.terms_.design(X).matrix)
    exposure = (2 * multipliers[[1, 2]].mean() + multipliers[[0, 3]].mean()) / model.predictor_.time_scale
    expected = -np.expm1(-model.fit_.arrays["rates"] * exposure).mean()
    assert float(page.row("The event", "3")[3].split("%")[0]) == pytest.approx(100 * expected, abs=0.3)
    assert page.row("", "5 (after follow-up)")[3] == wording.BLANK
    for words in ("2 subjects in 4 rows", "covariates change over time", "Saw 4 rows."):
        assert words in page.text


def test_risks_count_from_the_first_entry():
    y, model = cohort(40).assign(entry=60, time=lambda y: y["time"] + 60), Tolerant(draws=100)
    page = report(model, None, y, times=[61])
    assert f"risk at {model.predict(None, [61], landmark=60)[0, 1, 0]:.1%} (" in page.text
    assert "if event-free at time 60" in page.text


@pytest.mark.filterwarnings("ignore:Column .age. has 7 missing")
def test_contrasts_are_those_of_the_model(melanoma):
    model, X, page = melanoma
    low, high = X["age"].quantile([0.25, 0.75], interpolation="nearest")
    line = model.predict_contrast(X, "age", high, low, [10]).iloc[0]
    assert [row[1] for row in page.rows if row[0] == f"age: {high:g} vs {low:g}"] == [
        f"{100 * line.difference:+.1f} ({100 * line.lower:+.1f} to {100 * line.upper:+.1f})",
        f"{line.ratio:.2f} ({line.ratio_lower:.2f} to {line.ratio_upper:.2f})",
    ]
    assert page.row("ulcer=present")[1] == "+0.0 (+0.0 to +0.0)"


def test_hazard_ratios_are_drawn_over_time_and_along_a_number(melanoma):
    model, X, _ = melanoma
    first = model.terms_.features[0]
    with collect_notices():
        over_time, along = profiles._ratio_figures(scope_of(model, X), ["age", first.column])
    ratios = {ax.get_title("left"): ax.lines[1].get_ydata() for ax in over_time.axes}
    [own] = [values for term, values in ratios.items() if term.startswith(first.column)]
    assert np.ptp(own) < 1e-6 < abs(own[0] - 1)
    assert along.axes[0].get_title("left") == "age" and along.axes[0].get_yscale() == "log"


def test_inexact_outcomes_are_called_approximate():
    nan = np.nan
    y = {"time": [1, 2, 4, 5, nan, 0], "upper": [nan, 4, nan, nan, nan, nan], "event": [1, 2, nan, 0, 2, 0]}
    page = report(Tolerant(), None, pd.DataFrame(y))
    assert page.row("Event of unknown cause")[1] == "1 (20.0%)"
    for words in ("only approximate", "midpoint", "1 event, the time is unknown", "leaves out 1 row"):
        assert words in page.text


def test_without_any_event_time_there_is_no_observed_curve():
    page = report(Tolerant(), None, pd.DataFrame({"time": [np.nan, np.nan, 3], "event": [1, 2, 0]}))
    assert "no observed curve" in page.text
    assert "Observed" not in page.text


def test_rendering_is_repeatable_and_leaves_matplotlib_alone():
    def render():
        figure, (ax,) = plots.new_figure()
        ax.plot([0, 1], "o")
        plots.label_panel(ax, "死亡")
        return render_page("Title", [Section("Part", figures=[figure])])

    settings, had_pyplot = (
        dict(matplotlib.rcParams.copy().find_all("^(?!backend)")),
        "matplotlib.pyplot" in sys.modules,
    )
    assert render() == render()
    assert Page(render()).images[0]["alt"] == "Part: 死亡"
    assert dict(matplotlib.rcParams.copy().find_all("^(?!backend)")) == settings
    assert ("matplotlib.pyplot" in sys.modules) == had_pyplot


def test_another_cohorts_outcomes_are_refused(melanoma):
    with pytest.raises(InputError, match="was fitted to"):
        render_report(*melanoma[:2], validate_outcomes(cohort(9)), source="", notices=[])


def test_numbers_keep_their_whole_part_and_percentages_claim_no_certainty():
    values = [1972.4, 0.027378, 999.7, 123456.7, -0.0, np.nan]
    assert [wording.number(value) for value in values] == ["1972", "0.0274", "1000", "123,457", "0", "–"]
    assert [wording.percent(share) for share in (0, 1e-5, 0.99999, 1)] == [
        "0.0%",
        "<0.1%",
        ">99.9%",
        "100.0%",
    ]


def test_cells_are_read_as_the_terms_reads_them():
    X = pd.DataFrame(
        {"sex": ["Male", "male ", "female", "NA"] * 5, "stage": ["2", ".", "1", "1"] * 5, "same": 3}
    )
    page = report(Exponential(), X, cohort(20))
    cells = {row[0].lower(): row[1] for row in page.rows}
    assert [cells[name] for name in ("sex: male", "stage: 1", "stage: missing")] == ["10 (50.0%)"] * 2 + [
        "5 (25.0%)"
    ]
    assert "same:" not in page.alt("Risk by")


def test_the_drawn_curve_follows_the_models_between_its_few_times(melanoma):
    model, X, _ = melanoma
    with collect_notices():
        whole = scope_of(model, X)
        figure, other = incidence.incidence_section(whole, incidence.MeanRisks.of(whole)).figures
        assert figure.axes[0].get_ylim() == other.axes[0].get_ylim()
        times, drawn = figure.axes[0].lines[0].get_data()
        exact = model.predict(X, times)[:, 1].mean(axis=0)
    assert np.abs(drawn - exact).max() < 1e-3  # less than the width of the line
