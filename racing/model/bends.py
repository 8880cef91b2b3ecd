"""The splines by which a number may bend a cause's log hazard.

They are the natural cubic splines with five fixed knots, less their best line for a standard normal
covariate. Like the priors, they suit standardised covariates. The basis is scaled so that independent normal
coefficients make a normal prior on the curvature, and its first member has variance 1.
"""

from typing import Any

import numpy as np
from scipy.linalg import eigh

KNOTS = (-2.0, -0.8, 0.0, 0.8, 2.0)
#: The coefficients of one bend.
SIZE = len(KNOTS) - 2
#: A bend goes on as a line beyond the knots, and stays level beyond this.
_FARTHEST = 2.5
#: A table with more features has no bends, whose cost grows with the cube of their number.
_MOST_FEATURES = 128


def _powers(x: Any) -> list[Any]:
    *others, last = ((x - knot).clip(0, np.inf) ** 3 for knot in KNOTS)
    slopes = [(one - last) / (KNOTS[-1] - knot) for one, knot in zip(others, KNOTS, strict=False)]
    return [1 + 0 * x, x, *(slope - slopes[-1] for slope in slopes[:-1])]


def _transform() -> np.ndarray:
    x = np.linspace(-4, 4, 801)
    powers, density = np.array(_powers(x)), np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    gram = (powers * density) @ powers.T
    less_line = np.c_[-np.linalg.solve(gram[:2, :2], gram[:2, 2:]).T, np.eye(SIZE)]
    curvature = np.diff(less_line @ powers, 2)
    penalties, axes = eigh(curvature @ curvature.T, less_line @ gram @ less_line.T)
    found = (axes * np.sqrt(penalties[0] / penalties)).T @ less_line
    return found * np.sign(found @ powers[:, -1])[:, None]


_TRANSFORM = _transform().tolist()


def splines(design: Any, columns: tuple[int, ...]) -> Any:
    """The basis of some columns of a design, with axes (`SIZE` for each column, rows). NumPy will do."""
    powers = _powers(design.T[np.array(columns, int)].clip(-_FARTHEST, _FARTHEST))
    basis = [sum(factor * power for factor, power in zip(row, powers, strict=True)) for row in _TRANSFORM]
    return design.__array_namespace__().stack(basis, axis=1).reshape(SIZE * len(columns), len(design))


def bendable(design: Any, weight: Any) -> Any:
    """Which columns are standardised numbers, with values between their two ends."""
    xp, share, used = design.__array_namespace__(), weight / weight.sum(), (weight > 0)[:, None]
    low, high = (sign * xp.where(used, sign * design, xp.inf).min(axis=0, keepdims=True) for sign in (1, -1))
    standard = (abs(mean := share @ design) < 1.5) & (share @ (design - mean[None]) ** 2 < 4)
    return (
        standard & (share @ ((design > low) & (design < high)) > 0.05) & (design.shape[1] <= _MOST_FEATURES)
    )
