import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score

from racing import DelegateRacing
from riskrace.baselines.nonparametric import aalen_johansen
from riskrace.cohort import OUTCOME_KINDS
from riskrace.posterior import Fit
from tests.toy import Exponential

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
AWKWARD = Path(__file__).parents[2] / "awkward"
RATES = np.array([0.2, 0.1])


class Known(Exponential):
    """The hazards are `RATES` times exp(x / 2), whatever the data say."""

    outcome_kinds = frozenset(OUTCOME_KINDS)
    weightings = frozenset({"count", "weight"})

    def infer(self, training):
        return Fit({"rates": RATES[None]}, draws=0)


def cohort(seed, rows=500, rates=RATES, slope=0.5):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    latent = rng.exponential(size=(rows, 2)) / (rates * np.exp(slope * x)[:, None])
    first, end = latent.min(axis=1), rng.uniform(2, 10, rows)
    return pd.DataFrame(
        {"x": x, "time": np.minimum(first, end), "event": (first < end) * (1 + latent.argmin(axis=1))}
    )


def check(table):
    model = Known(draws=0, standardise=False).fit(table[["x"]], table.drop(columns="x"))
    result = model.diagnostics_["fit_check"]
    assert (result["verdict"] == "poor") == any(
        (n.code, n.level) == ("poor_fit", "warning") for n in model.notices_
    )
    return json.loads(json.dumps(result, allow_nan=False))


def in_steps(table):
    steps = np.where(table["event"] > 0, np.ceil(table["time"]), np.floor(table["time"]))
    return table.assign(time=np.minimum(steps, 2), event=table["event"] * (steps <= 2))


def split(table):
    first = table.assign(
        id=table.index,
        entry=0.0,
        time=table["time"].clip(upper=1),
        event=table["event"] * (table["time"] <= 1),
    )
    return pd.concat([first, table.assign(id=table.index, entry=1.0).query("time > 1")], ignore_index=True)


FORMS = {
    "as it is": lambda table: table,
    "delayed entry": lambda table: table.assign(entry=table.index % 7 / 2).query("entry < time"),
    "periods": split,
    "steps": in_steps,
    "unknown causes": lambda table: table.assign(
        event=table["event"].mask((table["event"] > 0) & (table.index % 3 == 0))
    ),
    "weights": lambda table: table.assign(weight=1.0 + 4 * (table.index % 5 == 0)),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_true_model_seldom_fails_and_a_wrong_one_does(form):
    results = [check(FORMS[form](cohort(seed))) for seed in range(30)]
    assert sum(result["verdict"] == "poor" for result in results) <= 3  # of 30 at 2%: more has chance 0.003
    assert 0.3 < np.mean([result["p_value"] for result in results]) < 0.8
    assert check(FORMS[form](cohort(0, rates=2 * RATES)))["verdict"] == "poor"


def test_the_observed_curves_are_aalen_johansens():
    table = cohort(0, 2000)
    result = check(table)
    observed = [curve["observed"] for curve in result["curves"] if curve["group"] == "all"]
    np.testing.assert_allclose(observed, aalen_johansen(table, result["times"])[1:], atol=0.004)


def test_a_misfit_within_groups_is_found_and_placed():
    assert "predicted risk, the risk of cause 1" in check(cohort(0, 1500, 0.93 * RATES, slope=1.0))["message"]


def test_a_gap_that_is_only_detectable_is_no_warning():
    table = cohort(0, 4000).assign(count=50)  # as if each row had been seen 50 times
    result = check(table)
    assert (
        result["p_value"] < 0.01
        and result["verdict"] == "good"
        and "too small to matter" in result["message"]
    )


def test_a_few_events_are_not_checked():
    assert check(cohort(0, 8))["verdict"] == "unchecked"


@pytest.mark.parametrize(
    "case",
    [case for case in json.loads((AWKWARD / "cases.json").read_text()) if case["expect"] == "follow"],
    ids=lambda case: case["file"],
)
def test_the_default_model_follows_coarse_times_and_a_plateau(case):
    table = pd.read_csv(AWKWARD / case["file"])
    X = table.drop(columns=["time", "event"])
    model = DelegateRacing(warmup=300, draws=100, thin=1).fit(X, table)
    found = model.predict_cumulative_incidence(X, case["times"], max_draws=32).mean(axis=0)
    np.testing.assert_allclose(found[1:], aalen_johansen(table, case["times"])[1:], atol=0.02)
    assert model.diagnostics_["fit_check"]["verdict"] == "good"


def test_durations_as_horizons_and_a_category_in_one_fold():
    table = cohort(0, 90).assign(ward=["rare"] + ["a", "b"] * 44 + ["a"])
    X, y = table[["x", "ward"]], table[["time", "event"]]
    assert np.isfinite(cross_val_score(Exponential(draws=0), X, y, cv=3, error_score="raise")).all()
    model = Exponential(draws=0).fit(X, y.assign(time=pd.to_timedelta(y["time"], "D")))
    np.testing.assert_allclose(model.predict(X, pd.to_timedelta([36], "h")), model.predict(X, [1.5]))
