"""The hyperparameters as one unconstrained vector, with their priors and starting points.

Means, noise levels and amplitudes are in units of the spread of the warped event times. Lengths and shifts
are in standard deviations of the covariates.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from gp.model.kernels import Kernel
from gp.model.laws import off_zero

Vector = Float[Array, " parameters"]

#: Noise levels stay above this, so that tied times cannot make the likelihood infinite.
LEAST_NOISE = 1e-3
_FASTEST_FADE = 6.0


class Block(NamedTuple):
    """Some entries of the vector, with a normal prior. `wiggly` is their value at the first restart."""

    size: int
    centre: float
    sd: float
    start: float
    wiggly: float


@dataclass(frozen=True)
class Layout:
    """Which hyperparameters a model has. Those that the draws vary come first."""

    kernel: str
    n_causes: int
    n_features: int
    dependent: bool
    per_cause: bool
    learn_warp: bool
    learn_noise: bool = False

    @property
    def blocks(self) -> dict[str, Block]:
        each = self.n_causes if self.per_cause else 1
        linked = self.dependent and self.n_causes > 1
        sets = 1 if linked else each
        # Distances grow as the root of the number of features, and so must a length that means "smooth".
        typical = math.log(2) + 0.5 * math.log(max(self.n_features, 1))
        return {
            "mean": Block(each, 0, 5, 0, 0),
            "noise": Block(each, 0, 1.5, 0, -0.5),
            "log_gamma": Block(each * (self.learn_warp and not self.learn_noise), 0, 2.5, 1, 0),
            "pace": Block(each * (self.learn_warp and self.learn_noise), 0.1, 0.4, 0.02, 0.02),
            "skew": Block(each * self.learn_noise, 0, 0.7, 0, 0),
            "log_own": Block(each, -0.7, 1, -0.7, -0.7 if linked else -0.3),
            "shared": Block(each * linked, 0, 1, 0.4, 0.7),
            "shift": Block((self.n_causes - 1) * linked, 0, 0.5, 0, 0),
            "log_length": Block(sets, typical, 1, typical, typical - 1.5),
            "log_length_ratios": Block(sets * self.n_features, 0, 0.75, 0, 0),
        }

    @property
    def n_uncertain(self) -> int:
        """How many entries describe the means, the noise and the warp."""
        return sum(self.blocks[name].size for name in ("mean", "noise", "log_gamma", "pace", "skew"))

    def column(self, field: str) -> np.ndarray:
        """One field of `Block` for every entry of the vector."""
        blocks = self.blocks.values()
        return np.repeat([float(getattr(block, field)) for block in blocks], [block.size for block in blocks])

    def split(self, point: Vector) -> dict[str, Array]:
        ends = np.cumsum([block.size for block in self.blocks.values()])
        return dict(zip(self.blocks, jnp.split(point, ends[:-1]), strict=True))

    def log_prior(self, point: Vector) -> Array:
        return -0.5 * jnp.sum(((point - self.column("centre")) / self.column("sd")) ** 2)

    def mean_and_noise(self, point: Vector) -> tuple[Array, Array]:
        mean, noise = jnp.split(point[: 2 * self.blocks["mean"].size], 2)
        return self._each(mean), self._each(noise_level(noise))

    def log_gamma(self, point: Vector) -> Array:
        """The log of each cause's gamma, relative to the median event time."""
        return self._each(self.split(point)["log_gamma"])

    def pace(self, point: Vector) -> Array:
        """Each cause's late event time over its gamma, which may have either sign. At 0 the warp is log t."""
        return self._each(off_zero(_FASTEST_FADE * jnp.expm1(self.split(point)["pace"])))

    def skew(self, point: Vector) -> Array | None:
        """The shape of each cause's noise, if it is learnt: from -0.5 to 1.5."""
        return self._each(0.5 + jnp.tanh(self.split(point)["skew"])) if self.learn_noise else None

    def covariance(self, point: Vector) -> Kernel:
        parts = self.split(point)
        common = parts["log_length"][:, None]
        lengths = jnp.exp(common + parts["log_length_ratios"].reshape(len(common), self.n_features))
        own = self._each(jnp.exp(parts["log_own"]))
        if not parts["shared"].size:
            return Kernel(self.kernel, lengths, own)
        return Kernel(self.kernel, lengths, own, self._each(parts["shared"]), jnp.pad(parts["shift"], (1, 0)))

    def starts(self, key: PRNGKeyArray, restarts: int) -> Array:
        """A smooth and noisy explanation of the data, a wiggly and quiet one, and then random ones."""
        smooth, wiggly = self.column("start"), self.column("wiggly")
        fixed = jnp.asarray(np.stack([smooth, wiggly])[: 1 + restarts])
        if restarts < 2:
            return fixed
        scatter = jax.random.normal(key, (restarts - 1, len(smooth))) * np.minimum(self.column("sd"), 1)[None]
        return jnp.concatenate([fixed, (smooth + wiggly)[None] / 2 + 0.7 * scatter])

    def units(self, events: Array) -> Vector:
        """Rough posterior deviations. Noise and warp are the ones that the data pin down."""
        sharp = {"noise": 1.0, "log_gamma": 0.05, "pace": 5.0, "skew": 0.1}
        rates = np.concatenate(
            [np.full(block.size, sharp.get(name, 0.0)) for name, block in self.blocks.items()]
        )
        return 1 / jnp.sqrt(1 + 0.2 * rates * events / self.blocks["noise"].size)

    def _each(self, values: Array) -> Array:
        return jnp.broadcast_to(values, (self.n_causes,))


def noise_level(unconstrained: Array) -> Array:
    """The noise level that an entry of the vector stands for."""
    return LEAST_NOISE + jnp.exp(jnp.minimum(unconstrained, 10))
