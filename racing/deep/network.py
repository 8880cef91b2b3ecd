"""The network that learns features of the covariates."""

from itertools import pairwise
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

Layer = Float[Any, "outputs 1+inputs"]


class Network(eqx.Module):
    """SiLU layers, each a matrix whose first column is the bias. It takes NumPy and JAX arrays alike."""

    layers: tuple[Layer, ...]

    @classmethod
    def of(cls, values: Any, sizes: tuple[int, ...]) -> "Network":
        """The network whose weights lie in one vector. `sizes` counts the inputs, and each layer's units."""
        layers, start = [], 0
        for inputs, outputs in pairwise(sizes):
            layers.append(values[start : (start := start + outputs * (1 + inputs))].reshape(outputs, -1))
        return cls(tuple(layers))

    def __call__(self, inputs: Float[Any, "inputs rows"]) -> Float[Any, "features rows"]:
        xp = inputs.__array_namespace__()
        for layer in self.layers:
            half = (layer[:, :1] + layer[:, 1:] @ inputs) / 2
            inputs = half * (1 + xp.tanh(half))
        return inputs


def weight_scales(sizes: tuple[int, ...]) -> np.ndarray:
    """The usual size of each weight, which keeps every layer's signal near 1."""
    layers = [
        np.tile(np.r_[0.5, np.full(inputs, max(inputs, 1) ** -0.5)], outputs)
        for inputs, outputs in pairwise(sizes)
    ]
    return np.concatenate(layers)
