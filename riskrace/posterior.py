"""What a fit leaves behind, and the table of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from riskrace.curves import Curves
from riskrace.sampling.diagnostics import ess, rhat


@dataclass(frozen=True)
class Fit:
    """Everything that a model needs to predict, in a form that can be stored without pickle.

    Attributes
    ----------
    arrays
        Numeric arrays under names of the model's choosing.
    draws
        How many posterior draws of the curves the model can give; 0 for a point estimate.
    chains
        The number of Markov chains that the draws came from, one chain after another; 0 without MCMC.
    approximate
        Whether the draws come from an approximation of the posterior.
    info
        JSON-able facts about the fit. An optimiser sets ``converged``.
    """

    arrays: dict[str, np.ndarray]
    draws: int
    chains: int = 0
    approximate: bool = False
    info: dict[str, Any] = field(default_factory=dict)


class Replicate(NamedTuple):
    """What a study needs of one fit: draws of the curves, an estimate in place of their mean, or both.

    `ok` is false when the fit failed in a way that an ordinary fit would have reported or repaired.
    """

    draws: Curves | None
    point: Curves | None
    ok: Any


@dataclass(frozen=True)
class Parameter:
    """One scalar on the user's scale: its `draws`, or an `estimate` with an optional `sd`.

    With `log_scale`, `sd` belongs to the logarithm of the estimate. A parameter is `monitored` when it is
    identifiable, so that its R-hat says something about convergence.
    """

    name: str
    draws: np.ndarray | None = None
    estimate: float | None = None
    sd: float | None = None
    log_scale: bool = False
    monitored: bool = True


def parameter_table(parameters: Sequence[Parameter], chains: int, level: float) -> pd.DataFrame:
    """Summarise parameters in the columns name, mean, sd, lower, upper, ess and rhat."""
    table = np.full((len(parameters), 6), np.nan)
    for row, parameter in zip(table, parameters, strict=True):
        row[:4] = _describe(parameter, level)
    sampled = [row for row, parameter in enumerate(parameters) if parameter.draws is not None]
    if chains and sampled:
        traces = np.stack([np.reshape(parameters[row].draws, (chains, -1)) for row in sampled], axis=-1)  # type: ignore[arg-type]
        table[sampled, 4], table[sampled, 5] = ess(traces), rhat(traces)
    frame = pd.DataFrame(table, columns=["mean", "sd", "lower", "upper", "ess", "rhat"])
    frame.insert(0, "name", [parameter.name for parameter in parameters])
    return frame


def _describe(parameter: Parameter, level: float) -> tuple[float, float, float, float]:
    tail = (1 - level) / 2
    if parameter.draws is not None:
        draws = np.asarray(parameter.draws, np.float64)
        draws = draws[~np.isnan(draws)]  # NaN marks a draw in which the parameter does not exist
        if not len(draws):
            return np.nan, np.nan, np.nan, np.nan
        lower, upper = np.quantile(draws, [tail, 1 - tail])
        return draws.mean() if parameter.estimate is None else parameter.estimate, draws.std(), lower, upper
    estimate = np.nan if parameter.estimate is None else float(parameter.estimate)
    sd = np.nan if parameter.sd is None else float(parameter.sd)
    reach = -ndtri(tail) * sd
    if parameter.log_scale:
        return estimate, estimate * sd, estimate * np.exp(-reach), estimate * np.exp(reach)
    return estimate, sd, estimate - reach, estimate + reach
