"""What steers a fit by optimisation: its history, a warm start, the optimiser, and AIC."""

import numpy as np
import optax
import pandas as pd
import pytest

import riskrace
from racing import DeepRacing, DelegateRacing
from riskrace import InputError

pytestmark = pytest.mark.filterwarnings("ignore::riskrace.Notice")
PLAIN = {"inference": "map", "max_subrisks": 1, "smooth": False, "laplace": False}


def cohort(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (rows, 2))
    waits = rng.exponential(np.c_[np.full(rows, 2), np.exp(-x[:, 0]), np.exp(x[:, 1] ** 2 - 1)])
    return pd.DataFrame(50 + 10 * x, columns=["a", "b"]), pd.DataFrame(
        {"time": 30 * waits.min(1), "event": waits.argmin(1)}
    )


X, Y = cohort(6000)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    X.join(Y).to_csv((folder := tmp_path_factory.mktemp("map")) / "a.csv", index=False)
    settings = [
        f"data.path={folder / 'a.csv'}",
        "inference=map",
        "inference.select=aic",
        "inference.laplace=false",
    ]
    settings += ["model.max_subrisks=1", "model.smooth=false"]
    return settings, riskrace.run([*settings, f"output={folder / 'out'}"])


def test_the_history_ends_at_the_fits_own_loss(first):
    result = first[1]
    history, info = pd.read_csv(result.output / "history.csv"), result.model.fit_.info
    assert list(history) == ["start", "step", "seconds", "loss", "held_out_loss"]
    assert set(history["start"]) == {1, 2, 3, 4} and history["step"].iloc[-1] == info["steps"]
    assert history["seconds"].is_monotonic_increasing and history["held_out_loss"].head().notna().all()
    total = result.parameters.set_index("name")["mean"]["total_log_likelihood"]
    scaled = total + (Y["event"] > 0).sum() * np.log(result.model.predictor_.time_scale)
    assert history["loss"].min() == pytest.approx(-scaled / 6000, abs=0.02)
    assert info["aic"] == pytest.approx(2 * info["parameters"] - 2 * total)
    assert info["bic"] - info["aic"] == pytest.approx(info["parameters"] * (np.log(6000) - 2))
    assert "loss, step by step" in (result.output / "report.html").read_text()


def test_load_starts_a_fit_where_the_saved_one_ended(first, tmp_path):
    settings, cold = first
    warm = riskrace.run([*settings, f"load={cold.output}", f"output={tmp_path}", "report=false"])
    assert warm.model.fit_.info["steps"] < cold.model.fit_.info["steps"] / 3
    np.testing.assert_allclose(warm.predictions["cif"], cold.predictions["cif"], atol=0.01)
    for other, words in (("model=deep_wdr", "cannot start"), ("inference=gibbs", "Only inference=map")):
        with pytest.raises(InputError, match=words):
            riskrace.run([settings[0], other, f"load={cold.output}", f"output={tmp_path / 'no'}"])


@pytest.mark.parametrize("model", [DelegateRacing(**PLAIN), DeepRacing(width=8, members=2, laplace=False)])
def test_a_warm_start_survives_other_scales(model):
    """One step on rows with other centres, spreads and times leaves the risks as they were."""
    before = model.fit(X, Y).predict(X[:50], [10, 30])
    assert np.isfinite(model.history_["loss"]).all() and model.fit_.info.get("network", True)
    part = (X["a"] > 55) & (X["b"] < 60)
    model.set_params(warm_start=True, max_steps=1, learning_rate=1e-4).fit(X[part], Y[part])
    np.testing.assert_allclose(model.predict(X[:50], [10, 30]), before, atol=2e-3)
    with pytest.raises(InputError, match="has the causes"):
        model.fit(X, Y.replace({"event": {2: 3}}))


@pytest.mark.parametrize("optimiser", ["rmsprop", optax.sgd(0.3, momentum=0.9)], ids=["named", "given"])
def test_another_optimiser_finds_the_same_mode_by_another_way(first, optimiser, tmp_path):
    model = DelegateRacing(**PLAIN, select="aic", optimiser=optimiser).fit(X, Y)
    assert model.history_["loss"][0] != first[1].model.history_["loss"][0]
    model.save(tmp_path / "model.zip")
    np.testing.assert_allclose(
        riskrace.load(tmp_path).predict(X[:50], [10]), first[1].model.predict(X[:50], [10]), atol=0.02
    )


@pytest.mark.parametrize("optimiser", ["adma", "lbfgs", "chain", 3])
def test_what_is_no_optimiser_is_refused(optimiser):
    with pytest.raises(InputError, match="inference.optimiser"):
        DelegateRacing(**PLAIN, optimiser=optimiser).fit(X, Y)
