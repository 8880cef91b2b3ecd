"""The curves of a model that is a weighted average of members."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Int

from riskrace.curves import Curves


def mixed(members: Sequence[Curves], weights: Sequence[float] | np.ndarray) -> Curves:
    """The mixture of the members' draws, as one draw. A hazard counts in proportion to its survival."""
    shares = [
        np.full(len(one.survival), weight / len(one.survival))
        for one, weight in zip(members, weights, strict=True)
    ]
    share = np.concatenate(shares)
    survival, cif, hazard = (np.concatenate(part) for part in zip(*members, strict=True))
    alive = share[:, None, None, None] * (survival[:, :, None] + np.float64(1e-300))
    hazard = (alive * hazard).sum(axis=0) / alive.sum(axis=0)
    return Curves(np.tensordot(share, survival, 1)[None], np.tensordot(share, cif, 1)[None], hazard[None])


def gathered(owners: Int[np.ndarray, " draws"], curves_of: Callable[[int, np.ndarray], Curves]) -> Curves:
    """Draws that belong to several members. ``curves_of(member, places)`` gives those at some places."""
    places = {member: np.flatnonzero(owners == member) for member in np.unique(owners).tolist()}
    parts = [curves_of(member, own) for member, own in places.items()]
    order = np.argsort(np.concatenate(list(places.values())))
    return Curves(*(np.concatenate(part)[order] for part in zip(*parts, strict=True)))
