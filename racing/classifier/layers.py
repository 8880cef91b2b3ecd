"""Stacking: the hyperplanes of one fit become softplus features of the next (the paper's equation 13)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from racing.model import Racing
from racing.summaries import main_subrisks

Design = Float[np.ndarray, "rows features"]


class Layer(NamedTuple):
    """One feature ``(softplus(x'plane) - centre) / scale`` for each main subtype of an earlier fit.

    `origins` holds the place of each one's class and subtype.
    """

    planes: Float[np.ndarray, "planes terms"]
    centres: Float[np.ndarray, " planes"]
    scales: Float[np.ndarray, " planes"]
    origins: np.ndarray

    @classmethod
    def learn(cls, racing: Racing, events: np.ndarray, design: Design, standardise: bool) -> "Layer":
        """The mean hyperplanes of aligned and centred draws, each counted by the rows that it wins.

        A subtype's weight joins its intercept, so its plane lies where it is as quick as the average class.
        """
        terms = np.array(racing.coefficients, np.float64)
        terms[..., 0] += np.where(events > 0, racing.log_weights, 0)
        main = main_subrisks(events)
        planes = ((events[..., None] * terms).sum(0) / np.maximum(events.sum(0), 1e-9)[..., None])[main]
        raw = cls(planes, np.zeros(len(planes)), np.ones(len(planes)), np.argwhere(main))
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
