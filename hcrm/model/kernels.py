"""The kernels that smooth a measure into a hazard, as functions of the lag from a location to a time."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

#: The parameters of each kernel. The paper calls the decay kappa, the height gamma and the bandwidth tau.
KERNELS = {
    "ornstein_uhlenbeck": ("decay",),
    "dykstra_laud": ("height",),
    "rectangular": ("height", "bandwidth"),
}
#: A decaying kernel is given this floor in the allocation of events, so that it never underflows there.
_MOST_DECAY = 50.0


class Kernel(eqx.Module):
    """``height * exp(-decay * lag)`` for lags from 0 to the bandwidth, and 0 elsewhere.

    Only the Ornstein-Uhlenbeck kernel decays, and its height is ``sqrt(2 * decay)``. Only the rectangular
    kernel has a finite bandwidth.
    """

    name: str = eqx.field(static=True)
    parameters: Float[Array, " parameters"]

    @property
    def decays(self) -> bool:
        """Whether the kernel falls with the lag."""
        return self.name == "ornstein_uhlenbeck"

    @property
    def bounded(self) -> bool:
        """Whether the kernel ends at a bandwidth."""
        return self.name == "rectangular"

    @property
    def height(self) -> Array:
        """The value at lag 0."""
        return jnp.sqrt(2 * self.parameters[0]) if self.decays else self.parameters[0]

    @property
    def decay(self) -> Array | float:
        """The rate at which the kernel falls."""
        return self.parameters[0] if self.decays else 0.0

    @property
    def bandwidth(self) -> Array | float:
        """The longest lag that the kernel reaches."""
        return self.parameters[1] if self.bounded else jnp.inf

    def __call__(self, lag: Array) -> Array:
        """The kernel, k."""
        return jnp.where(self.reaches(lag), self.height * self.remaining(jnp.maximum(lag, 0)), 0)

    def integral(self, lag: Array) -> Array:
        """The kernel's integral up to a lag, K_1."""
        return self.height * self.area(jnp.clip(lag, 0, self.bandwidth))

    def affinity(self, lag: Array) -> Array:
        """The kernel over its height, positive wherever the kernel is."""
        return jnp.where(self.reaches(lag), jnp.exp(-jnp.clip(self.decay * lag, 0, _MOST_DECAY)), 0)

    def remaining(self, lag: Array) -> Array:
        """The share of the height that decay leaves after a lag."""
        return jnp.exp(-self.decay * lag) if self.decays else jnp.ones_like(lag)

    def area(self, lag: Array) -> Array:
        """The integral of `remaining`."""
        return -jnp.expm1(-self.decay * lag) / self.decay if self.decays else lag

    def reaches(self, lag: Array) -> Array:
        """Whether the kernel is positive."""
        return (lag >= 0) & (lag <= self.bandwidth) if self.bounded else lag >= 0
