"""A whole fit of a Gaussian process as a pure function."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from gp import sizes
from gp.model.curves import drawn_curves, expected_curves
from gp.model.laws import Law
from gp.model.posterior import Posterior
from gp.solver.fitting import Plan, fit
from gp.solver.linear import LinearPosterior
from riskrace.cohort import Cohort, bucket
from riskrace.curves import Curves
from riskrace.pure import Inferred, Method


class Laplace(Method):
    """`inducing` is the estimators' setting, and takes the place of the plan's."""

    plan: Plan = eqx.field(static=True)
    inducing: str | int = eqx.field(static=True)

    def infer(self, key: PRNGKeyArray, cohort: Cohort) -> Inferred:
        posterior, found = fit(key, cohort.padded(bucket(cohort.n_rows)), self.plan_for(cohort))
        return Inferred(posterior, found.converged)

    def curves(self, position: Posterior, design: Array, times: Array) -> tuple[Curves, Curves]:
        return latent_curves(self.plan.law, position, design, times, self.plan.draws)

    def plan_for(self, cohort: Cohort, distinct: int | None = None) -> Plan:
        """With the inducing points that a cohort needs. A trace cannot count its `distinct` rows."""
        sizes.COLUMNS.check(cohort.design.shape[1], "For a Gaussian process, this table")
        distinct = (distinct or cohort.n_rows) if cohort.design.shape[1] else 1
        return replace(
            self.plan, inducing=sizes.inducing_count(self.inducing, cohort.n_rows, cohort.n_causes, distinct)
        )


def latent_curves(
    law: Law, posterior: Posterior | LinearPosterior, design: Array, times: Array, draws: int
) -> tuple[Curves, Curves]:
    """The curves under each draw, and the predictive ones."""
    latent = posterior.predict(design, jnp.arange(draws))
    return drawn_curves(law, latent, times), expected_curves(
        law, latent, times, isinstance(posterior, LinearPosterior)
    )
