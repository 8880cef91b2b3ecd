"""Other methods that the experiments compare with. They need the ``peers`` extra."""

import numpy as np
import pandas as pd
from jaxtyping import Float


def cause_specific_cox(
    X: pd.DataFrame, y: pd.DataFrame, new: pd.DataFrame, times: np.ndarray
) -> Float[np.ndarray, "rows 1+causes times"]:
    """Survival and incidences of `new` rows from one linear Cox model a cause, fitted by lifelines.

    Ties follow Efron and the hazards combine by the product limit, as in ``CSC`` of R's riskRegression.
    Causes are coded 1, 2, ... and no cell may be missing.
    """
    try:
        from lifelines import CoxPHFitter
    except ImportError:
        raise SystemExit("The Cox model needs lifelines: install riskrace with its 'peers' extra.") from None

    design = pd.get_dummies(pd.concat([X, new], ignore_index=True), drop_first=True, dtype=float)
    design -= design.mean()
    time, event = y["time"].to_numpy(), y["event"].to_numpy()
    steps = np.unique(time[event > 0])
    jumps = []
    for cause in range(1, event.max() + 1):
        training = design[: len(X)].assign(_time=time, _event=event == cause)
        coefficients = CoxPHFitter().fit(training, "_time", "_event").params_
        ratios = np.exp(design @ coefficients).to_numpy()
        jumps.append(np.outer(ratios[len(X) :], _efron_jumps(ratios[: len(X)], time, event == cause, steps)))
    hazards = np.pad(np.stack(jumps, axis=1), [(0, 0), (0, 0), (1, 0)])
    survival = np.cumprod(1 - hazards.sum(axis=1, keepdims=True), axis=2)
    incidence = np.cumsum(np.roll(survival, 1, axis=2) * hazards, axis=2)
    return np.concatenate([survival, incidence], axis=1)[..., np.searchsorted(steps, times, side="right")]


def _efron_jumps(ratios: np.ndarray, time: np.ndarray, failed: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The jumps of the baseline hazard, with tied events leaving the risk set in equal parts."""
    jumps = np.zeros(len(steps))
    for index, step in enumerate(steps):
        tied = ratios[failed & (time == step)]
        left = np.linspace(0, tied.sum(), len(tied), endpoint=False)
        jumps[index] = np.sum(1 / (ratios[time >= step].sum() - left))
    return jumps
