"""The table of a fit's parameters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from riskrace.intervals import critical, rubin_units
from riskrace.posterior import Fit, Parameter
from riskrace.sampling.diagnostics import ess, rhat


def parameter_table(parameters: Sequence[Parameter], fit: Fit, level: float) -> pd.DataFrame:
    """Summarise parameters in the columns name, mean, sd, lower, upper, ess and rhat."""
    table = np.full((len(parameters), 6), np.nan)
    for row, parameter in zip(table, parameters, strict=True):
        row[:4] = _describe(parameter, level)
    sampled = [row for row, parameter in enumerate(parameters) if parameter.draws is not None]
    if (chains := fit.chains) and sampled:
        drawn = fit.steadied(np.stack([np.asarray(parameters[row].draws) for row in sampled], axis=-1))
        traces = drawn.reshape(chains, -1, len(sampled))
        table[sampled, 4], table[sampled, 5] = ess(traces), rhat(traces)
    frame = pd.DataFrame(table, columns=["mean", "sd", "lower", "upper", "ess", "rhat"])
    frame.insert(0, "name", [parameter.name for parameter in parameters])
    return frame


def pooled_table(tables: Sequence[pd.DataFrame], level: float) -> pd.DataFrame:
    """The tables of several imputations as one. Each interval is widened as Rubin's rules widen its error."""
    if (count := len(tables)) == 1:
        return tables[0]
    groups = pd.concat(tables).groupby("name", sort=False)
    table = groups.agg(
        dict.fromkeys(("mean", "sd", "lower", "upper"), "mean") | {"ess": "min", "rhat": "max"}
    )
    between = groups["mean"].var().fillna(0) * (1 + 1 / count)
    total = table["sd"] ** 2 + between
    widening = (np.sqrt(total) / table["sd"]).fillna(1)
    factor = widening * critical(level, rubin_units(between / total, count)) / critical(level)
    for end in ("lower", "upper"):
        table[end] = table["mean"] + factor * (table[end] - table["mean"])
    return table.assign(sd=np.sqrt(total)).reset_index()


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
        with np.errstate(over="ignore"):
            return estimate, estimate * sd, estimate * np.exp(-reach), estimate * np.exp(reach)
    return estimate, sd, estimate - reach, estimate + reach
