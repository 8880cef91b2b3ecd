"""Bayesian survival analysis with competing risks, in JAX.

The names in ``__all__`` are the public interface. They load on first use, so that the command line starts
quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from riskrace.errors import FitError, InputError
from riskrace.notices import Notice

if TYPE_CHECKING:
    from riskrace.runner import run
    from riskrace.storage import load
    from riskrace.tasks.result import Result

__version__ = "0.1.0"
__all__ = ["FitError", "InputError", "Notice", "Result", "load", "run"]

_LAZY = {"Result": "riskrace.tasks.result", "load": "riskrace.storage", "run": "riskrace.runner"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'riskrace' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
