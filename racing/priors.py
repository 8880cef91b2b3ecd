"""The priors of delegate racing. The defaults suit standardised covariates and times near 1."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import ScalarLike

from riskrace.errors import InputError, check_choice, check_number

#: The prior of the shape is cut off below 1 / LARGEST_SHAPE and above LARGEST_SHAPE.
LARGEST_SHAPE = 64.0


class Priors(eqx.Module):
    """Hyperparameters. The numbers are traced, so changing one causes no compilation.

    With gamma laws written as Gamma(shape, rate), for cause j, sub-risk k of K, and feature v::

        intercept[j, k]  ~ Normal(intercept_mean, intercept_sd^2)
        slope[j, k, v]   ~ Normal(common[j, v], (1 - slope_correlation) / precision[j, v])
        common[j, v]     ~ Normal(0, slope_correlation / precision[j, v])
        precision[j, v]  ~ Gamma(precision_shape, precision_rate * spread[j])
        spread[j]        ~ Gamma(spread_shape, spread_shape)
        log ratio        ~ as a slope, with ratio_correlation and ratio_rate
        bend[j, v, :]    ~ Normal(0, size[j, v]^2)
        size[j, v]       ~ LogNormal(log bend_median, bend_log_sd^2)
        log shape        ~ Normal(log shape_median, shape_log_sd^2)
        log ceiling[j]   ~ Normal(log ceiling_median, ceiling_log_sd^2)
        level[j, g]      ~ Normal(0, level spread[j]^2),  level spread[j] ~ HalfNormal(level_sd^2)
        weight[j, k]     ~ Gamma(mass[j] / K, rate[j])
        mass[j]          ~ Gamma(mass_shape, mass_rate)
        rate[j]          ~ Gamma(rate_shape, rate_rate)

    The papers call the precision alpha, the weight r, the mass gamma0 and the rate c0. A slope is typically
    of size ``sqrt(precision_rate / precision_shape)``. `slope_correlation`, in [0, 1), is the correlation
    between the slopes of two sub-risks of one cause. A small `spread_shape` lets the data of each cause say
    how large its slopes are. Only a model with a plateau has ceilings, and most of their prior lies far
    beyond any follow-up. The wide intercept and the small `rate_shape` give weight to a large r with small
    odds, which is a plain Weibull law.

    With `separate_precisions`, which is static, every coefficient has a precision of its own, as in the
    papers: ``coefficient[j, k, v] ~ Normal(0, 1 / precision[j, k, v])``, the intercept included, and the
    spread is 1.

    Examples
    --------
    >>> Priors(intercept_sd=3.0).shape_median
    1.2
    """

    intercept_mean: ScalarLike = -1.0
    intercept_sd: ScalarLike = 4.5
    slope_correlation: ScalarLike = 0.5
    precision_shape: ScalarLike = 2.0
    precision_rate: ScalarLike = 0.4
    spread_shape: ScalarLike = 2.0
    shape_median: ScalarLike = 1.2
    shape_log_sd: ScalarLike = 0.6
    level_sd: ScalarLike = 1.0
    mass_shape: ScalarLike = 2.0
    mass_rate: ScalarLike = 1.0
    rate_shape: ScalarLike = 0.15
    rate_rate: ScalarLike = 0.2
    separate_precisions: bool = eqx.field(static=True, default=False)
    ceiling_median: ScalarLike = 100.0
    ceiling_log_sd: ScalarLike = 2.5
    ratio_correlation: ScalarLike = 0.8
    ratio_rate: ScalarLike = 0.1
    bend_median: ScalarLike = 0.05
    bend_log_sd: ScalarLike = 1.2

    @classmethod
    def paper(cls, precision_shape: float = 0.01, precision_rate: float = 0.01) -> "Priors":
        """The papers' vague priors, with a wide log-normal law for their improper prior of the shape."""
        return cls(
            precision_shape=precision_shape,
            precision_rate=precision_rate,
            shape_median=1.0,
            shape_log_sd=3.0,
            mass_shape=0.01,
            mass_rate=0.01,
            rate_shape=0.01,
            rate_rate=0.01,
            separate_precisions=True,
        )


def priors_of(setting: Any) -> Priors:
    """The priors that a value of ``model.priors`` stands for."""
    if not isinstance(setting, Mapping):
        check_choice("model.priors", setting, ("default", "paper"))
        return Priors.paper() if setting == "paper" else Priors()
    names = [field.name for field in dataclasses.fields(Priors) if not field.metadata.get("static")]
    for name, value in setting.items():
        check_choice("Each key of model.priors", name, names)
        signed = name in ("intercept_mean", "slope_correlation", "ratio_correlation")
        check_number(f"model.priors.{name}", value, above=-math.inf if signed else 0)
        if name.endswith("correlation") and not 0 <= value < 1:
            raise InputError(f"model.priors.{name} must be at least 0 and below 1, not {value!r}.")
    return Priors(**{name: float(value) for name, value in setting.items()})  # type: ignore[arg-type]
