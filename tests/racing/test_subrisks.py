"""Sub-risks and paths, for posteriors written by hand so that every answer is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

from racing import DelegateRacing
from racing.estimator import _posterior_arrays
from racing.model.likelihood import Racing
from racing.model.pointwise import expected_events
from racing.subrisks.alignment import alignment
from racing.subrisks.plots import isomap
from racing.subrisks.pooling import established
from riskrace import InputError
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.posterior import Fit
from riskrace.report import render_report
from riskrace.report.registry import model_sections, registered
from riskrace.report.wording import Words

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")

RNG = np.random.default_rng(0)
X = pd.DataFrame({"age": RNG.normal(60, 10, 200), "arm": RNG.choice(["control", "drug"], 200)})
Y = pd.DataFrame({"time": RNG.exponential(300, 200), "event": RNG.choice(3, 200, p=[0.2, 0.5, 0.3])})
#: The cause, weight, shape, intercept and two slopes of each sub-risk, in days and years of age.
TRUTH = np.array([[1, 0.9, 1.5, -15, 0.1, 0.5], [1, 0.5, 0.8, 0, -0.1, 0], [2, 0.6, 1.1, -7, 0.02, -1]])


class Known(DelegateRacing):
    """Draws near `TRUTH`, with labels that switch, and cause 2's sub-risk split at random between twins."""

    def infer(self, training):
        cohort, coding = training.cohort, training.coding
        rng, point = np.random.default_rng(0), self.inference == "map"
        count = 1 if point and not self.laplace else 40 + point
        _, weights, shapes, intercepts, *slopes = TRUTH[[0, 1, 2, 2]].T
        features, slopes = coding.terms.features, np.transpose(slopes)
        intercepts = (
            intercepts + slopes @ [one.centre for one in features] + shapes * np.log(coding.time_scale)
        )
        terms = np.column_stack([intercepts, slopes * [one.scale for one in features]])
        noise = rng.normal(0, 1e-3, (count, 4, 3)) * (np.arange(count) > 0)[:, None, None]
        part = rng.uniform(0.3, 0.7, count)
        log_weights = np.log(weights * np.column_stack([np.ones((count, 2)), part, 1 - part]))
        order = np.where(rng.random((count, 1)) < 0.5, [0, 1, 2, 3], [1, 0, 3, 2])
        leaves = [leaf[np.arange(count)[:, None], order] for leaf in (log_weights, terms + noise)]
        racing = Racing(*(leaf.reshape(count, 2, 2, *leaf.shape[2:]) for leaf in (*leaves, shapes[order])))
        arrays = _posterior_arrays(
            racing, expected_events(racing, cohort), rng.normal(size=count), cohort, training
        )
        return Fit(arrays, count - point, chains=0 if point else 2, approximate=bool(point and self.laplace))


FITS = {"chains": {}, "mode": {"inference": "map"}, "laplace": {"inference": "map", "laplace": True}}


@pytest.fixture(scope="module", params=FITS)
def model(request):
    return Known(**FITS[request.param]).fit(X, Y)


@pytest.fixture(scope="module")
def mode():
    return Known(inference="map").fit(X, Y)


def laws(row, time, entry=0.0):
    """By the papers' formulas: each sub-risk's hazard, and the probability of no event since entry."""
    _, r, a, intercept, age, drug = TRUTH.T
    scale = np.exp(intercept + age * X["age"][row] + drug * (X["arm"][row] == "drug"))
    spread = 1 + scale * (time**a - entry**a)
    return r * a * time ** (a - 1) * scale / spread, np.prod(spread**-r)


def struck(row, lower, upper, entry=0.0):
    """The probability that each sub-risk strikes between two times."""

    def density(log_time, k):
        hazards, survival = laws(row, np.exp(log_time), entry)
        return hazards[k] * survival * np.exp(log_time)

    ends = np.log(np.clip([lower, upper], 1e-12, 1e15))
    return np.array([quad(density, *ends, args=(k,), limit=200)[0] for k in range(3)])


def places(model):
    """The line of `TRUTH` for each sub-risk of the model."""
    shapes = model.subrisk_summary().query("quantity == 'shape'")["mean"].to_numpy()
    return np.abs(shapes[:, None] - TRUTH[:, 2]).argmin(axis=1)


def test_subrisks_are_aligned_pooled_and_on_the_users_scale(model):
    table = model.subrisk_summary()
    means = table["mean"].to_numpy().reshape(3, 6)
    assert list(zip(table["cause"][::6], table["subrisk"][::6], strict=True)) == [(1, 1), (1, 2), (2, 1)]
    np.testing.assert_allclose(means[:, 1:], TRUTH[places(model), 1:], atol=0.01)
    assert means[0, 0] > means[1, 0] and means[:, 0].sum() == pytest.approx(2)
    slopes = table[table["feature"] == "arm=drug"]
    if model.fit_.draws:
        assert (slopes["upper"] - slopes["lower"]).between(1e-3, 0.02).all()
    else:
        assert table[["lower", "upper"]].isna().all(axis=None)
    assert table["lower"][::6].isna().all() == (not model.fit_.chains)
    named = model.summary().set_index("name")["mean"]
    assert named["coefficient[1, sub-risk 2, age]"] == means[1, 4]
    assert "weight[2, sub-risk 2]" not in named


def test_a_component_counts_only_if_the_posterior_keeps_it_busy():
    def count(second, total=200):
        return established(np.column_stack([total - second, second, 0 * second])[:, None])[0]

    assert count(np.full(100, 20)) == 2
    assert count(np.repeat([80, 0], [80, 20])) == 1  # a third of the events on average, but dispensable
    assert count(np.full(100, 8)) == count(np.full(100, 4), total=10) == 1


def test_alignment_undoes_label_switching_between_equally_busy_subrisks():
    rng = np.random.default_rng(0)
    slopes = rng.permuted(np.tile([-2.0, 0.0, 2.0], (200, 1, 1)), axis=-1)
    coefficients = np.stack([0 * slopes, slopes], axis=-1) + rng.normal(0, 0.2, (200, 1, 3, 2))
    draws = Racing(0 * slopes, coefficients, np.ones_like(slopes))
    order = alignment(draws, rng.poisson(50, slopes.shape).astype(float))
    assert not np.ptp(np.take_along_axis(slopes, order, axis=-1), axis=0).any()


def test_probabilities_from_covariates_alone(model):
    for time, upper in ((None, np.inf), (200, 200)):
        table = model.subrisk_probabilities(X[:2], time=time)
        expected = np.array([struck(row, 0, upper)[places(model)] for row in range(2)])
        np.testing.assert_allclose(
            table["probability"], (expected.T / expected.sum(axis=1)).T.ravel(), atol=5e-4
        )
        assert (table["lower"] < table["upper"]).all() == bool(model.fit_.draws)


def test_probabilities_given_each_kind_of_outcome(mode):
    nan = np.nan
    lines = [  # id, entry, time, upper, event
        ("exact", 0, 100, nan, 1),
        ("unknown cause", 20, 100, nan, nan),
        ("interval", 0, 50, 400, 1),
        ("unknown time", 0, nan, nan, 1),
        ("censored", 10, 300, nan, 0),
        ("changing", 0, 80, nan, 0),
        ("changing", 80, 90, nan, 1),
    ]
    table = mode.subrisk_probabilities(
        X[:7], pd.DataFrame(lines, columns=["id", "entry", "time", "upper", "event"])
    )
    first = TRUTH[:, 0] == 1
    expected = [
        laws(0, 100)[0] * first,
        laws(1, 100, 20)[0],
        struck(2, 50, 400) * first,
        struck(3, 0, np.inf) * first,
        struck(4, 300, np.inf, 10),
        laws(6, 90, 80)[0] * first,
    ]
    expected = np.array([(line / line.sum())[places(mode)] for line in expected])
    np.testing.assert_allclose(table["probability"], expected.ravel(), atol=1e-4)
    assert list(table["id"][::3]) == [line[0] for line in lines[:6]]
    with pytest.raises(InputError, match="not both"):
        mode.subrisk_probabilities(X, Y, time=5)


def test_representatives_are_weighted_means_of_those_with_an_event(mode):
    rows = np.flatnonzero(Y["event"])
    chances = np.array([laws(row, Y["time"][row])[0] * (TRUTH[:, 0] == Y["event"][row]) for row in rows])
    chances = (chances / chances.sum(axis=1, keepdims=True))[:, places(mode)]
    values = np.column_stack([X["age"], X["arm"] == "drug"])[rows]
    table = mode.subrisk_representatives(X, Y)
    assert list(table) == ["age", "arm=drug"]
    np.testing.assert_allclose(table, chances.T @ values / chances.sum(axis=0)[:, None], rtol=1e-5)


def test_isomap_unrolls_a_spiral():
    angle = np.linspace(3, 12, 150)
    spiral = np.column_stack([angle * np.cos(angle), angle * np.sin(angle), angle % 0.1])
    assert abs(np.corrcoef(isomap(spiral)[:, 0], angle**2)[0, 1]) > 0.999
    for few in (spiral[:3], spiral[:, :1], np.zeros((4, 5))):
        assert isomap(few).shape == (len(few), 2)


def test_each_period_of_a_path_draws_fresh_rates(mode):
    def by_cause(chances):
        return [chances[:2].sum(), chances[2]]

    periods = {"id": [7, 7, 7], "entry": [0, 100, 250]}
    expected = struck(0, 40, 250) + laws(0, 250)[1] * struck(1, 250, 600, 250)
    risks = mode.predict(X.iloc[[0, 0, 1]], [600], periods=periods, landmark=40)  # equal rows are one period
    np.testing.assert_allclose(risks[0, 1:, 0], by_cause(expected / laws(0, 40)[1]), atol=1e-4)

    survivor = mode.predict(X[:1], [600], landmark=300)[0, 1:, 0]
    entrant = mode.predict(X[:1], [600], landmark=300, periods={"entry": 300})[0, 1:, 0]
    np.testing.assert_allclose(survivor, by_cause(struck(0, 300, 600) / laws(0, 300)[1]), atol=1e-4)
    np.testing.assert_allclose(entrant, by_cause(struck(0, 300, 600, 300)), atol=1e-4)
    assert entrant.sum() > survivor.sum() + 0.05


def test_quantiles_and_time_lost_follow_the_papers_survival(mode):
    table = mode.predict_quantiles(X[:1], [0.01, 0.5, 0.99])
    np.testing.assert_allclose([laws(0, time)[1] for time in table["time"]], [0.99, 0.5, 0.01], rtol=1e-4)
    lost = mode.predict_time_lost(X[:1], [500])["time_lost"].sum()
    assert lost == pytest.approx(500 - quad(lambda time: laws(0, time)[1], 0, 500)[0], rel=1e-4)


def test_the_report_describes_the_subrisks(model):
    weights, subjects = registered(model_sections, model, X, validate_outcomes(Y), Words())
    assert "2 sub-risks for cause 1 and 1 sub-risk for cause 2" in weights.text[0]
    caption, table = weights.tables[0]
    assert ("credible" in caption, "approximate" in caption) == (model.fit_.draws > 0, model.fit_.approximate)
    assert table["Cause 2"][4].startswith("0.02")
    marks = [len(line.get_xdata()) for line in subjects.figures[0].axes[0].lines]
    assert marks[1::2] == [1, 1, 1] and 5 <= np.count_nonzero(Y["event"]) / sum(marks[::2]) < 10  # in groups


def test_the_whole_report_takes_every_kind_of_outcome_at_once():
    y = Y.assign(
        id=Y.index, entry=Y["time"] * (Y.index % 3) / 4, upper=np.nan, event=Y["event"].astype(float)
    )
    ended = np.flatnonzero(Y["event"])
    y.loc[ended[:20], "upper"], y.loc[ended[20:30], "event"] = 2 * y["time"], np.nan
    y.loc[ended[30:40], "time"] = np.nan
    earlier = y[y["entry"] > 0][:30].assign(time=lambda y: y["entry"], entry=0.0, upper=np.nan, event=0)
    rows, y = pd.concat([X, X[:30]], ignore_index=True), pd.concat([y, earlier], ignore_index=True)
    outcomes, model = validate_outcomes(y), Known(inference="map", laplace=True).fit(rows, y)
    assert len(outcomes.kinds) == 5
    page = render_report(model, rows, outcomes, source="mixed", notices=[])
    for words in (
        "approximate 95% credible interval",
        "Risk difference",
        "Risk and hazard by covariate",
        "representatives",
    ):
        assert words in page
    assert not any(word in page for word in (">nan", " nan", "inf<"))
