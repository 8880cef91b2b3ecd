"""Other methods that the experiments compare with. They need the ``peers`` extra.

Each maps training covariates and outcomes, new rows and times to an array (rows, 1 + causes, times). Causes
are coded 1, 2, ... and no cell may be missing. Settings are each library's defaults.
"""

from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

Risks = Float[np.ndarray, "rows 1+causes times"]


def cause_specific_cox(
    X: pd.DataFrame, y: pd.DataFrame, new: pd.DataFrame, times: np.ndarray, start: Any = 0.0
) -> Risks:
    """One linear Cox model a cause, fitted by lifelines. The new rows are event-free at `start`.

    Ties follow Efron and the hazards combine by the product limit, as in ``CSC`` of R's riskRegression.
    """
    fitter = _library("lifelines").CoxPHFitter
    design, new_design = _designs(X, new)
    time, event = y["time"].to_numpy(), y["event"].to_numpy()
    entry = y["entry"].to_numpy() if "entry" in y else np.full(len(y), -np.inf)
    steps = np.unique(time[event > 0])
    jumps = []
    for cause in range(1, event.max() + 1):
        training = pd.DataFrame(design).rename(columns=str).assign(time=time, event=event == cause)
        if "entry" in y:
            training["entry"] = entry
        fit = fitter().fit(training, "time", "event", entry_col="entry" if "entry" in y else None)
        ratios, new_ratios = (np.exp(rows @ fit.params_.to_numpy()) for rows in (design, new_design))
        jumps.append(np.outer(new_ratios, _efron_jumps(ratios, entry, time, event == cause, steps)))
    hazards = np.stack(jumps, axis=1) * (steps > np.reshape(start, (-1, 1, 1)))
    hazards = np.pad(hazards, [(0, 0), (0, 0), (1, 0)])
    survival = np.cumprod(1 - hazards.sum(axis=1, keepdims=True), axis=2)
    incidence = np.cumsum(np.roll(survival, 1, axis=2) * hazards, axis=2)
    return np.concatenate([survival, incidence], axis=1)[..., np.searchsorted(steps, times, side="right")]


def fine_gray(X: pd.DataFrame, y: pd.DataFrame, new: pd.DataFrame, times: np.ndarray) -> Risks:
    """One Fine-Gray model a cause, fitted by comprisk."""
    regression = _library("comprisk").FineGrayRegression
    design, new_design = _designs(X, new)
    time, event = y["time"].to_numpy(), y["event"].to_numpy()
    fits = [regression(cause=j).fit(design, time=time, event=event) for j in range(1, event.max() + 1)]
    return _with_survival(np.stack([fit.predict_cumulative_incidence(new_design, times) for fit in fits], 1))


def forest(X: pd.DataFrame, y: pd.DataFrame, new: pd.DataFrame, times: np.ndarray, jobs: int = 1) -> Risks:
    """The competing-risks forest of comprisk."""
    design, new_design = _designs(X, new)
    model = _library("comprisk").CompetingRiskForest(random_state=0, n_jobs=jobs)
    model.fit(design, y["time"].to_numpy(), y["event"].to_numpy())
    return _with_survival(model.predict_cif(new_design, times))


def survival_boost(
    X: pd.DataFrame, y: pd.DataFrame, new: pd.DataFrame, times: np.ndarray, **settings: Any
) -> Risks:
    """The gradient-boosted trees of hazardous.

    The covariates are cut at their quantiles here, once. Left to scikit-learn, that is done again in every
    round, and takes most of the time.
    """
    design, new_design = _designs(X, new)
    for column, edges in enumerate(np.quantile(design, np.arange(1, 255) / 255, axis=0).T):
        for rows in (design, new_design):
            rows[:, column] = np.searchsorted(edges, rows[:, column])
    model = _library("hazardous").SurvivalBoost(random_state=0, show_progressbar=False, **settings)
    model.fit(design, pd.DataFrame({"event": y["event"].to_numpy(), "duration": y["time"].to_numpy()}))
    return model.predict_cumulative_incidence(new_design, times)


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise SystemExit(f"This peer needs {name}: install riskrace with its 'peers' extra.") from None


def _designs(X: pd.DataFrame, new: pd.DataFrame) -> list[np.ndarray]:
    """Both tables with text turned into indicators, centred on the training rows."""
    both = pd.get_dummies(pd.concat([X, new], ignore_index=True), drop_first=True).to_numpy(np.float64)
    return np.split(both - both[: len(X)].mean(axis=0), [len(X)])


def _with_survival(incidence: np.ndarray) -> Risks:
    return np.concatenate([1 - incidence.sum(axis=1, keepdims=True), incidence], axis=1)


def _efron_jumps(
    ratios: np.ndarray, entry: np.ndarray, time: np.ndarray, failed: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The jumps of the baseline hazard, with tied events leaving the risk set in equal parts."""
    jumps = np.zeros(len(steps))
    for index, step in enumerate(steps):
        tied = ratios[failed & (time == step)]
        left = np.linspace(0, tied.sum(), len(tied), endpoint=False)
        jumps[index] = np.sum(1 / (ratios[(entry < step) & (step <= time)].sum() - left))
    return jumps
