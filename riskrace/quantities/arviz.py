"""Posterior draws as ArviZ data."""

from typing import Any

import numpy as np

from riskrace.errors import InputError


def to_arviz(groups: dict[str, dict[str, np.ndarray]], chains: int) -> Any:
    """Convert groups of arrays whose first axis runs through the draws of one chain after another.

    The second axis of an array in the group ``log_likelihood`` runs through the subjects.
    """
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    if not groups.get("posterior"):
        raise InputError("This fit has no posterior draws to export. Use an inference that samples.")
    by_chain: Any = {
        group: {
            # A slash would start a new group in a DataTree or a netCDF file.
            name.replace("/", "\N{DIVISION SLASH}"): np.reshape(draws, (max(chains, 1), -1, *draws.shape[1:]))
            for name, draws in variables.items()
        }
        for group, variables in groups.items()
    }
    dims = {name: ["subject"] for name in by_chain.get("log_likelihood", ())}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**by_chain, dims=dims)
    return arviz.from_dict(by_chain, dims=dims)
