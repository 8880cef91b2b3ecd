"""Random effects of centres: coxme's values, planted effects, and the risk in a new centre."""

import json

import numpy as np
import pandas as pd
import pytest

import riskrace
from racing import DeepRacing, DelegateRacing
from riskrace.baselines import CauseSpecificCox

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")


def centres(rows=2000, levels=80, spread=0.6):
    rng = np.random.default_rng(0)
    effects, level, x = (
        spread * rng.normal(size=levels),
        rng.integers(levels, size=rows),
        rng.normal(size=rows),
    )
    time = rng.exponential(np.exp(-0.5 * x - effects[level]))
    X = pd.DataFrame({"x": x, "centre": [f"c{one:03}" for one in level]})
    return X, {"time": time.clip(max=1.5), "event": time < 1.5}, effects


def test_coxmes_values(public_data):
    table = pd.read_csv(public_data("icu.csv")).dropna(subset="apache2")  # as R does
    references = json.loads(public_data("frailty_reference.json").read_text())["icu"]
    fitted = CauseSpecificCox(formula=references[0]["formula"]).fit(table, table[["time", "event"]])
    found = fitted.summary().set_index("name")
    for one in references:
        assert found.loc[f"sd[centre][{one['cause']}]", "mean"] == pytest.approx(one["sd"], abs=0.02)
        for (name, value), error in zip(one["log_ratio"].items(), one["se"], strict=True):
            own = found.loc[f"beta[{one['cause']}, {name}]"]
            assert own["mean"] == pytest.approx(value, abs=error / 10) and own["sd"] == pytest.approx(
                error, rel=0.02
            )


@pytest.mark.parametrize(
    "model",
    [CauseSpecificCox(), DelegateRacing(), DelegateRacing(inference="map"), DeepRacing(members=2, width=4)],
    ids=str,
)
def test_many_levels_are_pooled_and_their_effects_found(model, tmp_path):
    X, y, effects = centres()
    model.fit(X, y).save(tmp_path / "a.zip")
    assert "pooled_levels" in [one.code for one in model.notices_] and model.diagnostics_["converged"]
    model = riskrace.load(tmp_path / "a.zip")
    spread = model.summary().set_index("name").loc["sd[centre][True]"]
    assert spread["lower"] < effects.std() < spread["upper"] < 0.85
    table, centred = model.random_effects(), effects - effects.mean()
    assert np.mean((table["lower"] < centred) & (centred < table["upper"])) > 0.87
    assert table["subjects"].sum() == len(X) and np.corrcoef(table["estimate"], effects)[0, 1] > 0.85
    risks = model.predict_curves({"x": 0, "centre": [*table["level"], "new"]}, [1.0])
    truth = 1 - np.exp(-np.exp(effects))
    assert np.mean((risks["lower"][:-1] < truth) & (truth < risks["upper"][:-1])) > 0.87
    new = risks.iloc[-1]
    assert (
        new["cif"] == pytest.approx(truth.mean(), abs=0.03)
        and np.mean((new["lower"] < truth) & (truth < new["upper"])) > 0.87
    )


def test_two_factors_and_one_that_is_not_pooled():
    X, y, effects = centres()
    X["ward"] = np.arange(len(X)) % 40
    spreads = CauseSpecificCox(formula="x + (1 | centre) + (1 | ward)").fit(X, y).summary()["mean"].tolist()
    assert spreads[1] == pytest.approx(effects.std(), abs=0.1) and spreads[2] < 0.15
    assert len(CauseSpecificCox(formula="x + factor(centre)").fit(X, y).summary()) == 80
