"""Where chains start from the mode, and with which geometry: on the host, or under a trace."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from racing.gibbs.state import Data, LevelEffects, Room, State, Tuning, prepare
from racing.mode.causes import Form, causes_of, racing_of, trace_modes
from racing.mode.density import Cause, Point, geometry
from racing.mode.search import Mode
from racing.model.bends import splines
from racing.priors import Priors
from riskrace.cohort import Cohort

#: The log of the first step size, and the gains with which it adapts early and late in warm-up.
_FIRST_LOG_STEP, FAST, SLOW = -1.2, 0.4, 0.1
#: Chains start so many posterior deviations from the mode: the first of these that is not absurd.
_SCATTER = (1.5, 0.7, 0.2, 0.0)
#: With more terms, a few sub-risks form their Gram matrices faster than they could read the products.
_WIDE = 32
_FIRST_SPREAD = 0.3


class Start(NamedTuple):
    """What the search finds under a trace. `data` has the geometry at the `modes`.

    Arrays may have `room` for fewer sub-risks than the model allows. `fits` says whether that sufficed.
    """

    data: Data
    modes: Mode
    causes: Cause
    fits: Any

    @classmethod
    def of(cls, cohort: Cohort, priors: Priors, form: Form, room: int | None = None) -> "Start":
        room = room or form.max_subrisks
        form = form._replace(max_subrisks=min(room + 1, form.max_subrisks))
        modes, bent = trace_modes(
            cohort, priors := jax.tree.map(partial(jnp.asarray, dtype=cohort.time.dtype), priors), form
        )
        point = Point._make([*(part[:, :room] for part in modes.point[:4]), *modes.point[4:]])
        fits, modes = (
            ~modes.active[:, room:].any(),
            modes._replace(point=point, active=modes.active[:, :room]),
        )
        every = causes_of(cohort, priors, bent)

        def of_cause(own: tuple[Mode, Array]) -> tuple[Array, Array, Array]:
            return geometry(
                own[0].cause(every._replace(events=own[1]), form.shape), [own[0].point], form.shape
            )

        tuning = tuning_of(jax.lax.map(of_cause, (modes, every.events)), modes.sizes)
        truncation = modes.active.sum(axis=1, dtype=cohort.time.dtype)
        return cls(
            replace(prepared_data(cohort, priors, bent, None), tuning=tuning, truncation=truncation),
            modes,
            every,
            fits,
        )

    def state(self, key: PRNGKeyArray, shape: str) -> State:
        """A chain's first state."""
        tuning: Any = self.data.tuning
        noise = jax.random.normal(key, tuning.along_shape.shape, tuning.whiten.dtype)

        def of_cause(mode: Mode, events: Array, *own: Array) -> tuple[Point, Array]:
            return scattered(mode.cause(self.causes._replace(events=events), shape), mode, *own)

        return state_at(
            jax.vmap(of_cause)(self.modes, self.causes.events, tuning.whiten, noise), self.modes, self.data
        )


@partial(jax.jit, static_argnums=(2, 3))
def prepared_data(cohort: Cohort, priors: Priors, bent: tuple[int, ...], hidden: Room | None) -> Data:
    data = prepare(cohort, priors, 1, hidden)
    data = replace(data, products=None) if len(data.terms) > _WIDE else data
    return replace(data, splines=splines(cohort.design, bent) if bent else None)


def tuning_of(geometries: tuple[Array, Array, Array], sizes: Array) -> Tuning:
    whiten, along, precisions = geometries
    return Tuning(whiten, along / (precisions.sum() + 1) ** 0.5, sizes, 0 * precisions.sum())


def scattered(cause: Cause, mode: Mode, whiten: Array, noise: Any) -> tuple[Point, Array]:
    """A chain's first point, and its log r."""
    xp, centre = noise.__array_namespace__(), mode.point.flat
    flats = centre[None] + xp.asarray(_SCATTER, dtype=centre.dtype)[:, None] * (noise @ whiten)[None]
    with np.errstate(all="ignore"):
        tried = [cause(mode.point.like(flat))[0] for flat in flats]
    densities = xp.stack([one.density for one in tried])
    first = xp.argmax(densities >= densities[-1] - 2 * len(centre) - 10)
    return mode.point.like(flats[first]), xp.stack([one.log_weights for one in tried])[first]


def state_at(starts: tuple[Point, Array], modes: Mode, data: Data) -> State:
    points, log_weights = starts
    xp, racing = (
        log_weights.__array_namespace__(),
        racing_of(points, log_weights, modes.active, modes.sharpness),
    )
    ones, priors = xp.ones_like(log_weights[:, 0, 0]), jax.tree.map(xp.asarray, data.priors)
    sizes = data.cohort.levels
    masses, slopes = priors.mass_shape / priors.mass_rate * ones, points.coefficients[:, :1, 1:]
    return State(
        racing,
        masses,
        xp.log((priors.rate_shape + masses) / (priors.rate_rate + xp.exp(racing.log_weights).sum(axis=1))),
        (priors.precision_shape + 0.5) / (priors.precision_rate + slopes**2 / 2),
        ones,
        waits=None if data.hidden is None else xp.full(data.hidden.rows.shape, -0.5, dtype=ones.dtype),
        log_steps=_FIRST_LOG_STEP * ones[:, None],
        ratio_spreads=None if racing.log_ratios is None else ones,
        levels=LevelEffects(
            xp.zeros((len(ones), sum(sizes)), dtype=ones.dtype),
            ones[:, None] * xp.full(len(sizes), _FIRST_SPREAD, dtype=ones.dtype)[None],
        )
        if sizes
        else None,
    )
