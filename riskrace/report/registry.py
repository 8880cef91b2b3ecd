"""How a family adds to the report: it registers functions here, in a module of its own called ``report``."""

import sys
from collections.abc import Callable, Sequence
from functools import singledispatch
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import pandas as pd

from riskrace.data.outcomes.validation import Outcomes
from riskrace.estimator.model import Estimator
from riskrace.notices import Notice
from riskrace.report.page import Section
from riskrace.report.wording import Words


@singledispatch
def model_sections(model: Estimator, X: pd.DataFrame, outcomes: Outcomes, words: Words) -> list[Section]:
    """A survival model's own part of the report."""
    return []


@singledispatch
def model_in_words(model: Estimator) -> str:
    """The model as the paragraph of methods names it, after "was estimated by"."""
    return str(model.title)


@singledispatch
def model_findings(model: Estimator, words: Words) -> list[str]:
    """What the summary says of the model's own findings."""
    return []


@singledispatch
def listed_parameters(model: Estimator, summary: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The lines of a model's summary that the report lists, and what to say of them."""
    return summary, ""


@singledispatch
def classifier_page(
    model: Estimator, X: pd.DataFrame, y: Any, source: str, notices: Sequence[Notice], level: float
) -> str:
    """The whole report of a classifier."""
    raise NotImplementedError(f"{type(model).__name__} has no report.")


def registered(function: Callable[..., Any], model: Estimator, *arguments: Any) -> Any:
    """Call one of the above, once the model's family has had its say. Only then is matplotlib needed."""
    for family in {kind.__module__.partition(".")[0] for kind in type(model).__mro__}:
        if "__path__" in dir(sys.modules.get(family)) and find_spec(f"{family}.report"):
            import_module(f"{family}.report")
    return function(model, *arguments)
