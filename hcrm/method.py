"""A whole fit by either sampler as a pure function."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray

from hcrm.blocked import state as blocked
from hcrm.blocked.start import start_blocked
from hcrm.blocked.sweep import Sweep as BlockedSweep
from hcrm.gibbs import state as marginal
from hcrm.gibbs.posterior import keep_latent
from hcrm.gibbs.start import start_marginal, with_measures
from hcrm.gibbs.sweep import Sweep as MarginalSweep
from hcrm.model.curves import Draw, expected_curves, measure_curves
from hcrm.model.priors import Priors
from hcrm.plan import Choices
from riskrace.cohort import Cohort
from riskrace.curves import Curves
from riskrace.numerics import merge_chains
from riskrace.pure import Inferred, Method
from riskrace.sampling.lengths import Lengths
from riskrace.sampling.scan import Keep, Step, scan_chain


class Position(eqx.Module):
    """Draws of the measures, the edges of the cells that hold them, and the name of their kernel."""

    draw: Draw
    edges: Array
    kernel: str = eqx.field(static=True)


class Mixture(Method):
    """Arrays cannot grow under a trace, so a fit is not ``ok`` if the marginal sampler ran out of room."""

    priors: Priors
    choices: Choices = eqx.field(static=True)

    def infer(self, key: PRNGKeyArray, cohort: Cohort) -> Inferred:
        plan = self.choices.plan(cohort)
        lengths, ok = plan.lengths, True
        if plan.blocked:
            started = start_blocked(key, cohort, self.priors, plan)
            draws = _scanned(BlockedSweep(plan.kernel), blocked.keep_draw, *started, lengths)[1]
            edges = started[2].edges[::2]
        else:
            data = marginal.prepare(
                cohort, self.priors, shared=plan.shared, capacity=plan.capacity, warmup=lengths.warmup
            )
            keys, states, key = start_marginal(
                key, data, plan.kernel, cohort.n_causes, plan.capacity, lengths.chains
            )
            states, kept = _scanned(MarginalSweep(plan.kernel), keep_latent, keys, states, data, lengths)
            (draws, edges), ok = with_measures(key, kept, data, plan.kernel), (states.fullness < 1).all()
        position = Position(draws, edges, plan.kernel)
        return Inferred(position, ok, self.judged(position, cohort, draws.coefficients, lengths.chains))

    def curves(self, position: Position, design: Array, times: Array) -> tuple[Curves, Curves | None]:
        draws, edges, kernel = position.draw, position.edges, position.kernel
        point = None
        if draws.rates is not None and self.choices.closed_form(design.shape[1]):
            means = jax.lax.map(
                lambda row: expected_curves(draws, edges, self.priors, row, times, kernel=kernel), design
            )
            point = Curves(*(part[None] for part in means))
        return measure_curves(draws, edges, design, times, kernel=kernel), point


def _scanned(
    sweep: Step, keep: Keep, keys: PRNGKeyArray, states: Any, data: Any, lengths: Lengths
) -> tuple[Any, Any]:
    """The last states, and the records of one chain after another."""
    # Warm-up is rounded up to whole records and dropped, so that one loop, compiled once, does it all.
    dropped = -(-lengths.warmup // lengths.thin)
    run = partial(scan_chain, sweep, name="sampling", draws=dropped + lengths.draws, thin=lengths.thin)
    states, kept = jax.vmap(lambda key, state: run(key, state, data, keep=keep))(keys, states)
    return states, merge_chains(jax.tree.map(lambda leaf: leaf[:, dropped:], kept))
