"""The covariates' own scale and order inside a model."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from riskrace.cohort import Cohort


class Frame(eqx.Module):
    """Centres and scales a design, and puts its columns in an `order` that their values decide.

    That order makes restarts, inducing points and draws the same however the user arranged the columns.
    """

    centre: Float[Array, " features"]
    scale: Float[Array, " features"]
    order: Int[Array, " features"]

    @classmethod
    def of(cls, cohort: Cohort, rescale: bool) -> "Frame":
        """The frame of a cohort. Without `rescale`, its columns are taken to have a good scale already."""
        share = cohort.weight / cohort.weight.sum()
        centre = share @ cohort.design
        centred = cohort.design - centre[None]
        spread = jnp.sqrt(share @ centred**2)
        varies = spread > 8 * jnp.finfo(spread.dtype).eps * jnp.abs(centre)
        scale = jnp.where(varies & rescale, spread, 1)
        signature = (share * jnp.sin(jnp.arange(1.0, len(share) + 1))) @ centred / scale
        return cls(centre, scale, jnp.argsort(signature).astype(jnp.int32))

    def __call__(self, design: Float[Array, "rows features"]) -> Float[Array, "rows features"]:
        return ((design - self.centre[None]) / self.scale[None])[:, self.order]
