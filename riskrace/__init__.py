"""Bayesian survival analysis with competing risks, in JAX.

The names in ``__all__`` are the public interface. They load on first use, so that the command line starts
quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from riskrace.errors import FitError, InputError
from riskrace.notices import Notice
from riskrace.version import __version__ as __version__

if TYPE_CHECKING:
    from riskrace.comparison.stack import Stack
    from riskrace.estimator.storage import load
    from riskrace.tasks.result import Result
    from riskrace.tasks.runner import run

__all__ = ["FitError", "InputError", "Notice", "Result", "Stack", "load", "run"]

_LAZY = {
    "Result": "riskrace.tasks.result",
    "load": "riskrace.estimator.storage",
    "run": "riskrace.tasks.runner",
    "Stack": "riskrace.comparison.stack",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'riskrace' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
