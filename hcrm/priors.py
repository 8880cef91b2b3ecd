"""The priors of the mixture hazards. The defaults suit standardised covariates and times near 1."""

import dataclasses
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import equinox as eqx
from jaxtyping import Array

from hcrm.measures import GeneralisedGamma
from riskrace.errors import InputError, check_choice, check_number

#: The numbers that each named case of the generalised gamma family fixes.
MEASURES: dict[str, dict[str, float]] = {
    "generalised_gamma": {},
    "gamma": {"discount": 0.0, "root_discount": 0.0},
    "stable": {"tilt": 0.0, "root_tilt": 0.0},
    "inverse_gaussian": {"discount": 0.5, "root_discount": 0.5},
}
#: Student's law with this many degrees of freedom is normal to within rounding.
_NORMAL = 1e12
_PAPER = {"kernel_rate": 0.1, "coefficient_scale": 10.0, "coefficient_df": _NORMAL, "scale_spread": 0.0}
_MAY_BE_ZERO = ("discount", "root_discount", "tilt", "root_tilt", "scale_spread")


class Priors(eqx.Module):
    """Hyperparameters. The numbers are traced, so changing one causes no compilation.

    With gamma laws written as Gamma(shape, rate), for cause d and feature v::

        root               ~ GeneralisedGamma(root_discount, root_tilt), on concentration * Lebesgue
        measure[d]         ~ GeneralisedGamma(discount, tilt), on root
        concentration      ~ Gamma(concentration_shape, concentration_rate)
        kernel parameters  ~ Gamma(kernel_shape, kernel_rate), each
        coefficient[d, v]  ~ scale[d] * Student(coefficient_df)
        log scale[d]       ~ Normal(log coefficient_scale, scale_spread^2)

    The paper calls the discount sigma, the tilt beta, the concentration theta and the coefficients eta. A
    `root_discount` of 1 makes the root equal to its base, which is the independent prior.
    """

    discount: Array | float = 0.25
    tilt: Array | float = 1.0
    root_discount: Array | float = 0.25
    root_tilt: Array | float = 1.0
    concentration_shape: Array | float = 1.0
    concentration_rate: Array | float = 0.1
    kernel_shape: Array | float = 1.0
    kernel_rate: Array | float = 1.0
    coefficient_scale: Array | float = 0.3
    coefficient_df: Array | float = 4.0
    scale_spread: Array | float = 0.7

    @property
    def leaf(self) -> GeneralisedGamma:
        """The law of each cause's measure, given the root."""
        return GeneralisedGamma(self.discount, self.tilt)

    @property
    def root(self) -> GeneralisedGamma:
        """The law of the measure that the causes share."""
        return GeneralisedGamma(self.root_discount, self.root_tilt)


def priors_of(setting: Any, measure: str = "generalised_gamma", hierarchical: bool = True) -> Priors:
    """The priors that ``model.priors``, ``model.measure`` and ``model.hierarchical`` stand for."""
    check_choice("model.measure", measure, MEASURES)
    if isinstance(setting, Mapping):
        numbers = {name: _checked(name, value) for name, value in setting.items()}
    else:
        check_choice("model.priors", setting, ("default", "paper"))
        numbers = dict(_PAPER) if setting == "paper" else {}
    for name, value in MEASURES[measure].items():
        if numbers.setdefault(name, value) != value:
            raise InputError(
                f"model.measure={measure} fixes {name} at {value:g}. "
                f"Leave model.priors.{name} out, or use model.measure=generalised_gamma."
            )
    if not hierarchical:
        numbers.update(root_discount=1.0, root_tilt=1.0)
    for level in ("", "root_"):
        if numbers.get(f"{level}discount") == numbers.get(f"{level}tilt") == 0:
            raise InputError(f"{level}discount and {level}tilt cannot both be 0. Raise one in model.priors.")
    return Priors(**numbers)


def _checked(name: str, value: Any) -> float:
    check_choice("Each key of model.priors", name, [field.name for field in dataclasses.fields(Priors)])
    if name == "coefficient_df" and value == math.inf:
        return _NORMAL
    if name not in _MAY_BE_ZERO:
        check_number(f"model.priors.{name}", value)
        return float(value)
    below = 1 if name.endswith("discount") else math.inf
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < below:
        span = "at least 0 and below 1" if below == 1 else "a number of at least 0"
        raise InputError(f"model.priors.{name} must be {span}, not {value!r}.")
    return float(value)
