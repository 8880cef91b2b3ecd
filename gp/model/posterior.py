"""A fitted Gaussian process, and the law of its latent values in new rows."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gp.model.frame import Frame
from gp.model.kernels import Kernel, Points, Square
from gp.model.warp import Warp


class Predictive(NamedTuple):
    """The location of each cause's warped time in some rows: its normal law, and draws.

    The law holds all hyperparameters at their estimates. The draws vary all but the kernel's.
    `skew` is None unless the shape of the noise was learnt, and `warp_draws` if the warp does not vary.
    """

    mean: Float[Array, "rows causes"]
    covariance: Float[Array, "rows causes causes"]
    noise: Float[Array, " causes"]
    draws: Float[Array, "rows draws causes"]
    noise_draws: Float[Array, "draws causes"]
    warp: Warp
    skew: Float[Array, " causes"] | None = None
    skew_draws: Float[Array, "draws causes"] | None = None
    warp_draws: Warp | None = None

    def of_causes(self, kept: tuple[int, ...]) -> "Predictive":
        """The marginal law of some causes."""
        index = jnp.array(kept)
        chosen = jax.tree.map(lambda leaf: leaf[..., index], self)
        return chosen._replace(covariance=chosen.covariance[:, index])

    def each_draw(self) -> tuple[Array, Array | None, Warp]:
        """The noise, the skew and the warp, with a first axis of draws."""
        fixed = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, self.noise_draws.shape), self.warp)
        return self.noise_draws, self.skew_draws, self.warp_draws or fixed


class Posterior(eqx.Module):
    """All that predictions need, whether the fit was exact or sparse.

    `points` are the training rows or the inducing points. With k a row's covariance with the latent values
    there, the latent mean is ``k weights``. ``k whitener`` are features whose coefficients have the posterior
    covariance ``spread spread'``. A draw adds `coefficient_draws` of those. For the variance that the
    features miss it adds one wave, with `wave_draws` as the amplitudes of its cosine and sine, and a
    frequency on the scale of the kernel. A draw is thus one function, the same for whichever rows are asked.
    """

    frame: Frame
    warp: Warp
    kernel: Kernel
    mean: Float[Array, " causes"]
    noise: Float[Array, " causes"]
    points: Points
    weights: Float[Array, " size"]
    whitener: Square
    spread: Square
    mean_draws: Float[Array, "draws causes"]
    noise_draws: Float[Array, "draws causes"]
    coefficient_draws: Float[Array, "draws size"]
    wave_draws: Float[Array, "draws 2 causes"]
    frequency_draws: Float[Array, "draws features"]
    skew: Float[Array, " causes"] | None = None
    skew_draws: Float[Array, "draws causes"] | None = None
    warp_draws: Warp | None = None

    def predict(self, design: Float[Array, "rows features"], draws: Array) -> Predictive:
        """The latent values of encoded rows, with the draws whose numbers are given."""
        design = self.frame(design)
        cross = self.kernel(design, self.points).reshape(len(self.mean), len(design), -1).swapaxes(0, 1)
        features = cross @ self.whitener
        missed = self.kernel.at_one_point()[None] - features @ features.mT
        values, vectors = jnp.linalg.eigh(missed)
        residual = (vectors * jnp.sqrt(jnp.maximum(values, 0))[:, None]) @ vectors.mT
        explained, centre = features @ self.spread, cross @ self.weights
        phase = design @ self.frequency_draws[draws].T
        waves = jnp.einsum(
            "kis,skj->ijs", jnp.stack([jnp.cos(phase), jnp.sin(phase)]), self.wave_draws[draws]
        )
        deviations = features @ self.coefficient_draws[draws].T + residual @ waves
        return Predictive(
            self.mean[None] + centre,
            residual @ residual + explained @ explained.mT,
            self.noise,
            self.mean_draws[draws][None] + centre[:, None] + deviations.mT,
            self.noise_draws[draws],
            self.warp,
            self.skew,
            *jax.tree.map(lambda leaf: leaf[draws], (self.skew_draws, self.warp_draws)),
        )

    @eqx.filter_jit
    def missed_share(self, design: Float[Array, "rows features"]) -> Float[Array, ""]:
        """The share of the prior variance in these rows that the values at `points` leave open."""
        cross = self.kernel(self.frame(design), self.points).reshape(-1, len(self.whitener))
        return 1 - jnp.sum((cross @ self.whitener) ** 2) / (
            len(design) * jnp.trace(self.kernel.at_one_point())
        )
