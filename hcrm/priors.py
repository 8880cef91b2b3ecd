"""The priors that the settings stand for."""

import dataclasses
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from hcrm.model.priors import Priors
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
