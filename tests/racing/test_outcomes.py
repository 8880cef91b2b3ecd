"""DelegateRacing on a cohort with constant hazards and every kind of incomplete outcome."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import riskrace
from racing import DelegateRacing
from racing.model.bends import splines
from riskrace.cohort import OUTCOME_KINDS
from riskrace.data.design.matrix import Design
from riskrace.data.outcomes.validation import validate_outcomes
from riskrace.errors import InputError
from riskrace.estimator.fitting import cohort_for
from riskrace.estimator.registry import build_model
from riskrace.sampling.diagnostics import ess

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.notices.Notice")

SUBJECTS, TIMES = 90, np.array([100.0, 400.0])
LABELS = np.array(["leak", "wear"], object)


def true_rates(x):
    return np.stack([np.exp(0.8 * x) / 500, np.exp(-0.5 * x) / 700], axis=-1)


@pytest.fixture(scope="module")
def table():
    rng, rows = np.random.default_rng(0), []
    for subject in range(SUBJECTS):
        entry, untimed = 60.0 * (subject % 4 == 0), subject % 15 == 1
        for end in (200, 900) if subject % 3 == 0 else (900,):
            x = rng.normal()
            waits = rng.exponential(1 / true_rates(x))
            time, upper, event = entry + waits.min(), np.nan, LABELS[waits.argmin()]
            if untimed:
                time = np.nan
            elif time > end:
                time, event = end, "none"
            elif subject % 5 == 2:
                time, upper = max(time // 100 * 100, entry), time // 100 * 100 + 100
            unknown = subject % 7 == 2 and event != "none" and not untimed
            rows.append((f"s{subject}", entry, time, upper, None if unknown else event, x))
            if event != "none":
                break
            entry = end
    rows.insert(0, ("never seen", 0, 0, np.nan, "none", 0.0))
    return pd.DataFrame(rows, columns=["id", "entry", "time", "upper", "event", "x"])


@pytest.fixture(scope="module")
def model(table):
    assert validate_outcomes(table, censored="none").kinds == set(OUTCOME_KINDS)
    settings = {"max_subrisks": 2, "warmup": 200, "draws": 500, "thin": 4, "chains": 1, "prune": False}
    return DelegateRacing(censored="none", **settings).fit(table[["x"]], table)


def risk_draws(model):
    design = model.terms_.design(pd.DataFrame({"x": [-1.0, 0.0, 1.0]})).matrix
    return np.float64(
        model.predictor_.curves(
            Design(design), TIMES / model.predictor_.time_scale, np.arange(model.fit_.draws)
        ).cif
    )


def test_true_risks_are_within_posterior_error(model):
    rates = true_rates(np.array([-1.0, 0.0, 1.0]))[..., None]
    total = rates.sum(axis=1, keepdims=True)
    draws = risk_draws(model)
    assert (np.abs(draws.mean(0) - rates / total * -np.expm1(-total * TIMES)) < 3.5 * draws.std(0)).all()
    assert draws.std(0).max() < 0.1


def test_gibbs_and_nuts_agree_within_monte_carlo_error(model, table):
    nuts = (
        clone(model).set_params(inference="nuts", warmup=200, thin=2, acceptance=0.8).fit(table[["x"]], table)
    )
    both = [
        np.c_[risk_draws(one).reshape(500, -1), one.fit_.arrays["log_likelihood"]] for one in (model, nuts)
    ]
    sizes = [ess(draws[None]) for draws in both]
    error = np.sqrt(sum(draws.var(0) / size for draws, size in zip(both, sizes, strict=True)))
    gap = np.abs(both[0].mean(0) - both[1].mean(0))
    print(f"largest gap: {(gap / error).max():.2f} Monte Carlo errors, {gap[:-1].max():.4f} in risk")
    assert np.min(sizes) > 50
    assert (gap < 4 * error).all()
    np.testing.assert_allclose(both[0].std(0), both[1].std(0), rtol=0.25)
    events = (table["event"] != "none").sum()
    np.testing.assert_allclose(nuts.fit_.arrays["events"].sum((1, 2)), events, rtol=1e-4)


def test_splitting_a_row_changes_nothing(model, table):
    long = table[table["time"] > table["entry"] + 50]
    middle = long["entry"] + 50
    first = long.assign(time=middle, upper=np.nan, event="none")
    split = pd.concat([first, table.assign(entry=middle.reindex(table.index).fillna(table["entry"]))])
    cohorts = [
        cohort_for(model, model.predictor_, model.terms_.design(one), validate_outcomes(one, censored="none"))
        for one in (table, split)
    ]
    for name in ("design", "entry", "time", "upper", "cause"):
        np.testing.assert_array_equal(*(getattr(cohort, name) for cohort in cohorts))


def densities(model, row, times):
    """Each cause's density for a row, with axes (draws, causes, times), by the paper's formulas."""
    arrays, scale = model.fit_.arrays, model.predictor_.time_scale
    r, a = (np.float64(values)[..., None] for values in (np.exp(arrays["log_weights"]), arrays["shapes"]))
    x = model.terms_.design(pd.DataFrame({"x": [row["x"]]})).matrix[0]
    r = r * np.exp(arrays["log_ratios"] @ x + arrays["bends"] @ splines(x[None], (0,))[:, 0])[..., None]
    rate = np.exp(arrays["coefficients"] @ np.r_[1, x])[..., None]
    ceiling = np.exp(np.float64(arrays["log_ceilings"]))[..., None]
    now, entry = (t / (1 + (t / ceiling) ** 12) ** (1 / 12) for t in (times / scale, row["entry"] / scale))
    growth = 1 + rate * (now**a - entry**a)
    hazards = (r * a * rate * now ** (a - 1) * (now * scale / times) ** 13 / growth).sum(2) / scale
    return hazards * (growth**-r).prod((1, 2))[:, None]


def test_unknown_causes_and_times_follow_from_the_papers_densities(model, table):
    found = model.impute_outcomes(table[["x"]], table, level=0.8, max_draws=None)
    incomplete = table["event"].isna() | table["time"].isna() | table["upper"].notna()
    assert list(found) == ["row", "cause", "probability", "time", "lower", "upper"]
    assert found["row"].unique().tolist() == np.flatnonzero(incomplete).tolist()
    for number, lines in found.groupby("row"):
        row = table.iloc[number]
        causes = [0, 1] if pd.isna(row["event"]) else [LABELS.tolist().index(row["event"])]
        assert lines["cause"].tolist() == LABELS[causes].tolist()
        if np.isnan(row["upper"]) and not np.isnan(row["time"]):
            edges, times, widths = np.full(2, row["time"]), np.array([row["time"]]), 1
        else:
            start = np.fmax(row["time"], row["entry"])
            edges = start + np.geomspace(1e-10, np.fmin(row["upper"] - start, 1e8), 600)
            times, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        masses = densities(model, row, times)[:, causes] * widths
        masses = (masses / masses.sum((1, 2), keepdims=True)).mean(0)
        np.testing.assert_allclose(lines["probability"], masses.sum(1), atol=2e-3)
        for line, mass in zip(lines[["lower", "time", "upper"]].to_numpy(), masses, strict=True):
            expected = np.interp([0.1, 0.5, 0.9], np.r_[0, mass.cumsum()] / mass.sum(), edges)
            np.testing.assert_allclose(line, expected, rtol=0.02)


def test_complete_outcomes_leave_nothing_to_impute(model):
    y = {"time": [1, 2], "event": ["leak", "none"]}
    assert model.impute_outcomes(pd.DataFrame({"x": [0, 1]}), y).shape == (0, 6)


def test_a_saved_model_gives_each_subjects_likelihood_for_loo(model, table, tmp_path):
    arviz = pytest.importorskip("arviz")
    model.save(tmp_path / "model.zip", keep_rows=True)
    exported = riskrace.load(tmp_path / "model.zip").to_arviz()
    pointwise = exported.log_likelihood["outcome"]
    assert dict(pointwise.sizes) == {"chain": 1, "draw": 500, "subject": SUBJECTS}
    np.testing.assert_allclose(
        pointwise.sum("subject"), exported.posterior["total_log_likelihood"], atol=1e-2
    )
    alone = ~table["id"].duplicated(keep=False) & table["event"].eq("leak") & table["upper"].isna()
    row = table[alone & table["time"].notna()].iloc[-1]
    expected = np.log(densities(model, row, np.array([row["time"]]))[:, 0, 0])
    np.testing.assert_allclose(pointwise[0, :, int(row["id"][1:])], expected, atol=1e-4)
    assert 2 < float(arviz.loo(exported).iloc[2] if arviz.__version__ < "1" else arviz.loo(exported).p) < 12


def test_loo_works_on_the_fit_and_a_loaded_model_says_what_it_needs(model, tmp_path):
    pytest.importorskip("arviz")
    model.save(tmp_path / "model.zip")
    assert hasattr(model.to_arviz(), "log_likelihood")
    with pytest.warns(riskrace.Notice, match="keep_rows"):
        assert not hasattr(riskrace.load(tmp_path).to_arviz(), "log_likelihood")


def test_each_sampler_has_its_own_default_length():
    gibbs, nuts = (
        build_model("wdr", inference=name, draws=50).settings_in_force() for name in ("gibbs", "nuts")
    )
    assert (gibbs["warmup"], gibbs["thin"], nuts["warmup"], nuts["thin"]) == (1000, 8, 400, 1)


@pytest.mark.parametrize(
    ("settings", "message"), [({"priors": "paper"}, "too vague"), ({"acceptance": 1}, "inference.acceptance")]
)
def test_settings_that_nuts_cannot_use_are_refused(table, settings, message):
    with pytest.raises(InputError, match=message):
        DelegateRacing(inference="nuts", **settings).fit(table[["x"]], table)
