"""Stacking: the hyperplanes of one fit become softplus features of the next (the paper's equation 13)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from racing.subrisks.pooling import Subrisk

Design = Float[np.ndarray, "rows features"]


class Layer(NamedTuple):
    """One feature ``(softplus(x'plane) - centre) / scale`` for each subtype of an earlier fit.

    `origins` holds the place of each one's class, and the number of its subtype.
    """

    planes: Float[np.ndarray, "planes terms"]
    centres: Float[np.ndarray, " planes"]
    scales: Float[np.ndarray, " planes"]
    origins: np.ndarray

    @classmethod
    def learn(cls, subtypes: Sequence[Subrisk], design: Design, standardise: bool) -> "Layer":
        """The mean hyperplanes of the subtypes of centred draws."""
        planes = np.array([_plane(one) for one in subtypes])
        origins = np.array([(one.cause, one.number) for one in subtypes])
        raw = cls(planes, np.zeros(len(planes)), np.ones(len(planes)), origins)
        if not standardise:
            return raw
        values = raw.features(design)
        # A feature that is flat in training must not be blown up where it starts to rise.
        return raw._replace(centres=values.mean(0), scales=np.maximum(values.std(0), 1))

    def features(self, design: Design) -> Design:
        """The new columns for rows with all the columns before them."""
        return (
            np.logaddexp(0, self.planes[:, 0] + design @ self.planes[:, 1:].T) - self.centres
        ) / self.scales


def _plane(subtype: Subrisk) -> np.ndarray:
    """Where a subtype is as quick as the average class, so its weight joins its intercept."""
    terms = np.nan_to_num(subtype.coefficients)
    terms[:, 0] += np.log(np.maximum(subtype.weight, 1e-30))
    return np.average(terms, axis=0, weights=subtype.share + 1e-12)


def widen(design: Design, layers: Sequence[Layer]) -> Design:
    """A design with the features of each layer appended in turn."""
    for layer in layers:
        design = np.concatenate([design, layer.features(design)], axis=1)
    return design


def to_arrays(layers: Sequence[Layer]) -> dict[str, np.ndarray]:
    """The layers under the names that a saved model gives them."""
    return {
        f"layer{number}_{name}": array
        for number, layer in enumerate(layers, 1)
        for name, array in layer._asdict().items()
    }


def from_arrays(arrays: Mapping[str, np.ndarray]) -> list[Layer]:
    """Undo `to_arrays`."""
    count = sum(name.endswith("_planes") for name in arrays)
    return [Layer(*(arrays[f"layer{n}_{name}"] for name in Layer._fields)) for n in range(1, count + 1)]
