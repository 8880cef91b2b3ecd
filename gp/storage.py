"""A posterior as named arrays, and back."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import jax
import numpy as np

from gp.model.frame import Frame
from gp.model.kernels import Kernel
from gp.model.posterior import Posterior
from gp.model.warp import Warp
from gp.solver.linear import LinearPosterior

_PARTS = {"frame": Frame, "warp": Warp, "warp_draws": Warp, "kernel": Kernel}


def to_arrays(posterior: Posterior | LinearPosterior) -> dict[str, np.ndarray]:
    """Every array under its field's name. Those of a part have names like ``kernel_lengths``."""
    leaves = jax.tree.leaves_with_path(posterior)
    return {"_".join(key.name for key in path): np.asarray(leaf) for path, leaf in leaves}


def from_arrays(kind: type, arrays: Mapping[str, Any], prefix: str = "") -> Any:
    """Undo `to_arrays`. A field that has no array is None."""
    if not any(name.startswith(prefix) for name in arrays):
        return None
    return kind(
        **{
            field.name: from_arrays(_PARTS[field.name], arrays, f"{field.name}_")
            if field.name in _PARTS
            else arrays.get(prefix + field.name)
            for field in fields(kind)
        }
    )
