"""The table of a fit's parameters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from riskrace.intervals import critical
from riskrace.posterior import Parameter
from riskrace.sampling.diagnostics import ess, rhat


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
    reach = critical(level, parameter.units) * sd
    sd += 0 * reach
    if parameter.log_scale:
        return estimate, estimate * sd, estimate * np.exp(-reach), estimate * np.exp(reach)
    return estimate, sd, estimate - reach, estimate + reach
