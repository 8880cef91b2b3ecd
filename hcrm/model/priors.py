"""The hyperparameters of the mixture hazards. The defaults suit standardised covariates and times near 1."""

import equinox as eqx
from jaxtyping import Array

from hcrm.model.measures import GeneralisedGamma


class Priors(eqx.Module):
    """Hyperparameters. The numbers are traced, so changing one causes no compilation.

    With gamma laws written as Gamma(shape, rate), for cause d and feature v::

        root               ~ GeneralisedGamma(root_discount, root_tilt), on concentration * Lebesgue
        measure[d]         ~ GeneralisedGamma(discount, tilt), on root
        concentration      ~ Gamma(concentration_shape, concentration_rate)
        kernel parameters  ~ Gamma(kernel_shape, kernel_rate), each
        coefficient[d, v]  ~ scale[d] * Student(coefficient_df)
        log scale[d]       ~ Normal(log coefficient_scale, scale_spread^2)

    The paper calls the discount sigma, the tilt beta, the concentration theta and the coefficients eta. A
    `root_discount` of 1 makes the root equal to its base, which is the independent prior.

    Examples
    --------
    >>> Priors(discount=0.1).leaf
    GeneralisedGamma(discount=0.1, tilt=1.0)
    """

    discount: Array | float = 0.25
    tilt: Array | float = 1.0
    root_discount: Array | float = 0.25
    root_tilt: Array | float = 1.0
    concentration_shape: Array | float = 1.0
    concentration_rate: Array | float = 0.1
    kernel_shape: Array | float = 1.0
    kernel_rate: Array | float = 1.0
    coefficient_scale: Array | float = 0.3
    coefficient_df: Array | float = 4.0
    scale_spread: Array | float = 0.7

    @property
    def leaf(self) -> GeneralisedGamma:
        """The law of each cause's measure, given the root."""
        return GeneralisedGamma(self.discount, self.tilt)

    @property
    def root(self) -> GeneralisedGamma:
        """The law of the measure that the causes share."""
        return GeneralisedGamma(self.root_discount, self.root_tilt)
