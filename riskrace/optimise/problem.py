"""What the optimiser needs to know of a model."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree


class Point(NamedTuple):
    """Unconstrained parameters as a vector, and which parts of each group are in use: (groups, parts).

    In delegate racing the groups are causes and the parts are sub-risks.
    """

    values: Any
    active: Any


class Problem(eqx.Module):
    """A log posterior that is a sum over rows and a prior. A step of 1 in any value should be a large one."""

    @property
    def row_weight(self) -> float:
        """How many subjects an average row stands for."""
        return 1.0

    @abstractmethod
    def log_likelihood(self, point: Point, rows: PyTree) -> Float[Array, " rows"]:
        """The log-likelihood of each row."""

    @abstractmethod
    def log_prior(self, point: Point) -> Float[Array, ""]:
        """The log prior density, up to a constant."""

    def trained(self) -> "Problem":
        """The problem whose `log_likelihood` is of the rows as they are trained on, not held out."""
        return self

    def surrogate(self, point: Point, rows: PyTree, key: PRNGKeyArray) -> Float[Array, " rows"]:
        """Something whose gradient estimates that of `log_likelihood`."""
        return self.log_likelihood(point, rows)


class Prunable(Problem):
    """A problem with parts that can be dropped. These methods work on the host, with a `sample` of rows."""

    @abstractmethod
    def start(self, random: np.random.Generator, sample: PyTree) -> Point:
        """A random place to start from, with every part in use."""

    @abstractmethod
    def free(self, active: np.ndarray) -> np.ndarray:
        """Which values have an effect."""

    def drawn(self, point: Point) -> np.ndarray:
        """Which values a normal approximation may move."""
        return self.free(point.active)

    @abstractmethod
    def idle(self, point: Point, sample: PyTree) -> np.ndarray:
        """Which active parts explain next to nothing. Never all of a group."""

    @abstractmethod
    def without(self, point: Point, dropped: np.ndarray, sample: PyTree) -> Point:
        """The point at which the other parts do the work of those dropped."""
