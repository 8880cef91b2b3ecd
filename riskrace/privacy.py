"""How few subjects a shared file may speak of."""

import numpy as np
from jaxtyping import Float

#: A figure in a report or a saved model describes at least this many subjects together.
FEWEST_SUBJECTS = 5


def neighbour_means(points: Float[np.ndarray, "subjects axes"]) -> Float[np.ndarray, "groups axes"]:
    """Marks for a scatter plot that are nobody's own: the means of five to nine neighbours each."""
    if len(points) < 2 * FEWEST_SUBJECTS:
        return points.mean(axis=0, keepdims=True) if len(points) >= FEWEST_SUBJECTS else points[:0]
    ordered = points[np.argsort(points[:, points.std(axis=0).argmax()], kind="stable")]
    halves = np.split(ordered, [len(points) // (2 * FEWEST_SUBJECTS) * FEWEST_SUBJECTS])
    return np.concatenate([neighbour_means(half) for half in halves])
