"""A whole fit by Gibbs sampling as a pure function, and its kernel."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from racing.gibbs.pruning import Schedule, sample_chain
from racing.gibbs.start import FAST, SLOW, Start
from racing.gibbs.state import Data, State
from racing.gibbs.sweep import Draw, Sweep
from racing.mode.causes import Form
from racing.model.curves import CPU_LANES, curves
from racing.model.likelihood import Racing
from racing.priors import Priors
from riskrace.cohort import Cohort
from riskrace.curves import Curves
from riskrace.numerics import merge_chains
from riskrace.pure import Inferred, Method
from riskrace.runtime.devices import on_cpu
from riskrace.sampling.diagnostics import nests
from riskrace.sampling.lengths import Lengths
from riskrace.sampling.scan import scan_phases

#: The two pairs of a warm-up and a thinning that `Lengths.of` takes.
LENGTHS = (1000, 8), (100, 1)


class Chain(NamedTuple):
    """The state of a chain, the number of its sweeps so far, and its parameters as a user reads them."""

    state: State
    sweeps: Array

    @property
    def position(self) -> Racing:
        racing = self.state.racing
        return (
            racing
            if racing.bends is None
            else replace(racing, bent=tuple(range(racing.coefficients.shape[-1] - 1)))
        )


@dataclass(frozen=True)
class Adapting:
    """The sweep, with step sizes that adapt quickly in the first half of warm-up and slowly in the second."""

    sweep: Sweep
    warmup: int

    def __call__(self, key: PRNGKeyArray, chain: Chain, data: Data) -> tuple[Chain, Draw]:
        if data.tuning is not None:
            gain = jnp.where(2 * chain.sweeps < self.warmup, FAST, SLOW) * (chain.sweeps < self.warmup)
            data = replace(data, tuning=data.tuning._replace(gain=gain.astype(data.terms.dtype)))
        state, draw = self.sweep(key, chain.state, data)
        return Chain(state, chain.sweeps + 1), draw._replace(racing=chain.position)


class Gibbs(Method):
    """Rows are not merged here. Under the papers' priors, each chain prunes on its own."""

    priors: Priors
    form: Form = eqx.field(static=True)
    polya_gamma: str = eqx.field(static=True)
    #: The values of `Lengths`' fields, which may be None.
    settings: tuple[Any, ...] = eqx.field(static=True)
    #: With less room than `form` allows, a sweep costs less. A fit that needs more is not ``ok``.
    room: int | None = eqx.field(static=True, default=None)

    @property
    def sweep(self) -> Sweep:
        return Sweep(self.form.shape, self.polya_gamma, self.form.plateau)

    def infer(self, key: PRNGKeyArray, cohort: Cohort) -> Inferred:
        settings = dict(zip(Lengths._fields, self.settings, strict=True))
        if self.priors.separate_precisions:
            lengths = Lengths.of(settings, LENGTHS[0], LENGTHS[0])
            schedule, starts = Schedule(self.form.max_subrisks, self.form.grow, *lengths), lengths.chains
            each = jax.vmap(lambda key: sample_chain(key, cohort, self.priors, self.sweep, schedule))
            draws, ok = each(jax.random.split(key, lengths.chains)), True
        else:
            lengths = Lengths.of(settings, *LENGTHS)
            start = Start.of(cohort, self.priors, self.form, self.room)
            draws, ok, starts = self._from(start, key, lengths), start.fits, nests(lengths.chains)
        racing, totals = merge_chains(draws[:2])
        return Inferred(
            racing,
            jnp.isfinite(totals).all() & ok,
            self.judged(racing, cohort, totals, lengths.chains, starts),
        )

    def curves(
        self, position: Racing, design: Array, times: Array, entry: Array | None = None
    ) -> tuple[Curves, None]:
        return curves(position, design, times, entry, lanes=CPU_LANES if on_cpu() else None), None

    def _from(self, start: Start, key: PRNGKeyArray, lengths: Lengths) -> Draw:
        step = Adapting(self.sweep, lengths.warmup)
        phases = {"warm-up": (1, lengths.warmup), "sampling": (lengths.draws, lengths.thin)}

        def chain(key: PRNGKeyArray, start_key: PRNGKeyArray) -> Draw:
            first = Chain(start.state(start_key, self.form.shape), jnp.zeros((), jnp.int32))
            return scan_phases(
                step, key, first, start.data, phases, lambda state, _: state, lambda _, draw: draw
            )

        keys, start_keys = jax.random.split(key, (2, lengths.chains))
        return jax.vmap(chain)(
            keys, start_keys[jnp.arange(lengths.chains) * nests(lengths.chains) // lengths.chains]
        )
