"""The search for all causes of a cohort, and the way between their points and a `Racing`."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from racing.mode.density import Cause, Point
from racing.mode.search import NO_BEND, Mode, climbed, first_mode, grown, with_room
from racing.model.bends import SIZE, bendable, splines
from racing.model.exposure import Period
from racing.model.likelihood import SHAPES, Racing, delayed_entry, left_censored
from racing.priors import Priors
from riskrace.cohort import UNKNOWN_CAUSE, Cohort
from riskrace.errors import check_choice, check_flag, check_integer
from riskrace.runtime.devices import in_parallel

#: The number of sub-risks is chosen on at most so many rows.
MOST_ROWS = 30_000
FIRST_SIZE = 0.2


class Form(NamedTuple):
    """What a model may have. Unless it may `grow`, every cause has `max_subrisks`."""

    max_subrisks: int
    shape: str
    plateau: bool
    proportional: bool
    smooth: bool
    grow: bool = True

    def under(self, priors: Priors) -> "Form":
        """Refuse wrong values. The papers' priors have no law for what the papers' model lacks."""
        check_integer("model.max_subrisks", self.max_subrisks, 1, 100)
        check_choice("model.shape", self.shape, (*SHAPES, "fixed"))
        for name in ("plateau", "proportional", "smooth"):
            check_flag(f"model.{name}", getattr(self, name))
        return self._replace(proportional=False, smooth=False) if priors.separate_precisions else self


class Modes(NamedTuple):
    """The mode of each cause, along a first axis, and the features that bend."""

    each: Mode
    bent: tuple[int, ...]


def find_modes(cohort: Cohort, priors: Priors, form: Form) -> Modes:
    """Search on the host, with a thread for each cause."""
    cohort = jax.tree.map(lambda x: np.asarray(x, float if x.dtype.kind == "f" else None), cohort)
    bent = tuple(np.flatnonzero(bendable(cohort.design, cohort.weight) & form.smooth).tolist())
    chosen = np.sort(np.random.default_rng(0).permutation(cohort.n_rows)[:MOST_ROWS])
    whole, part = (
        causes_of(rows, jax.tree.map(float, priors), bent) for rows in (cohort, cohort.take(chosen))
    )

    def search(j: int) -> Mode:
        cause = part._replace(events=part.events[j])
        mode = first_mode(cause, form.shape, form.proportional, form.plateau)
        mode = grown(cause, mode, form.shape, form.max_subrisks, always=not form.grow)
        if len(chosen) == cohort.n_rows:
            return mode
        more = mode.point.log_events + np.log(cohort.n_rows / len(chosen))
        mode = mode._replace(point=mode.point._replace(log_events=more))
        return climbed(whole._replace(events=whole.events[j]), mode, form.shape)

    with threadpool_limits(1 if cohort.n_causes > 1 else None):
        modes = in_parallel(search, range(cohort.n_causes))
    room = max(len(mode.active) for mode in modes)
    return Modes(
        _tied(jax.tree.map(lambda *x: np.stack(x), *(with_room(one, room) for one in modes)), form), bent
    )


def trace_modes(cohort: Cohort, priors: Priors, form: Form) -> Modes:
    """`find_modes` as a pure function. There is room for all sub-risks, and for a bend in every feature."""
    bent = tuple(range(cohort.design.shape[1] * form.smooth))
    every = causes_of(cohort, priors, bent)
    bends = jnp.repeat(bendable(cohort.design, cohort.weight)[: len(bent)], SIZE)

    def search(events: jax.Array) -> Mode:
        cause = every._replace(events=events, sizes=jnp.where(bends, every.sizes, NO_BEND))
        mode = first_mode(cause, form.shape, form.proportional, form.plateau, form.max_subrisks)
        return grown(cause, mode, form.shape, form.max_subrisks, always=not form.grow)

    return Modes(_tied(jax.lax.map(search, every.events), form), bent)


def causes_of(cohort: Cohort, priors: Priors, bent: tuple[int, ...]) -> Cause:
    """A `Cause` whose `events` have a row for each, with plausible values for what the data hide.

    Events are spread evenly over intervals that open after time 0, and unknown causes are shared as the known
    ones are. An event at an unknown time counts as censored.
    """
    xp, entry = cohort.time.__array_namespace__(), delayed_entry(cohort)
    ended, place = xp.isfinite(cohort.upper), (0.5 + np.arange(cohort.n_rows) * 0.6180339887) % 1
    early = left_censored(cohort)
    place = xp.where(early, 1, place.astype(cohort.time.dtype))
    time = cohort.time + place * xp.where(ended, cohort.upper - cohort.time, 0)
    weight = xp.where(time > cohort.entry, cohort.weight, 0)
    time = xp.where(time > cohort.entry, time, cohort.entry + 1)
    span = None if entry is None else xp.where(entry > 0, xp.log(time / xp.where(entry > 0, entry, 1)), 1e6)
    own = cohort.cause[None] == xp.arange(1, cohort.n_causes + 1)[:, None]
    shares = (own @ weight + 1) / (own @ weight + 1).sum()
    events = (own + shares[:, None] * (cohort.cause == UNKNOWN_CAUSE)[None]) * (weight * ended)[None]
    terms, basis = xp.concatenate([xp.ones_like(time)[None], cohort.design.T]), splines(cohort.design, bent)
    sizes, active = FIRST_SIZE + 0 * basis[:, 0], xp.ones((1, 1), dtype=bool)
    given = terms, basis, Period(xp.log(time), span), weight, events, priors, active, 1.0, (1, 1), sizes
    return Cause(*given, early=early if cohort.hides_times else None)


def _tied(modes: Mode, form: Form) -> Mode:
    """Give all causes the one shape that they share, if they do."""
    if form.shape != "shared":
        return modes
    point, xp = modes.point, modes.sizes.__array_namespace__()
    events = xp.exp(point.log_events) * modes.active
    shapes = (events * point.log_shapes).sum() / events.sum() + 0 * events
    return modes._replace(point=point._replace(log_shapes=shapes))


def racing_of(
    points: Point, log_weights: Any, active: Any, sharpness: Any, bent: tuple[int, ...] = ()
) -> Racing:
    """The parameters of all causes, from their points and log r."""
    xp, size = log_weights.__array_namespace__(), log_weights.shape[:2]
    return Racing(
        xp.where(active, log_weights, -np.inf)[..., 0],
        points.coefficients,
        xp.exp(points.log_shapes[..., 0]),
        xp.broadcast_to(points.log_ceiling, size) if points.log_ceiling.size else None,
        points.log_ratios if points.log_ratios.size else None,
        xp.broadcast_to(points.bends[:, None], (*size, points.bends.shape[1])) if points.bends.size else None,
        bent,
        xp.broadcast_to(sharpness[:, None], size) if points.log_ceiling.size else None,
    )


def causes_at(cohort: Cohort, priors: Priors, modes: Modes, shape: str) -> list[tuple[Cause, Mode]]:
    """Each cause's posterior and its mode, on the host."""
    every = causes_of(cohort, priors, modes.bent)
    each = [jax.tree.map(itemgetter(j), modes.each) for j in range(cohort.n_causes)]
    return [
        (mode.cause(every._replace(events=own), shape), mode)
        for mode, own in zip(each, every.events, strict=True)
    ]


def racing_at(cohort: Cohort, priors: Priors, modes: Modes, shape: str) -> Racing:
    """The parameters at the modes, on the host."""
    log_weights = [cause.rows(mode.point)[2] for cause, mode in causes_at(cohort, priors, modes, shape)]
    return racing_of(
        modes.each.point, np.stack(log_weights), modes.each.active, modes.each.sharpness, modes.bent
    )


def points_of(racing: Racing, log_events: Any) -> Point:
    """Undo `racing_of`, given log m."""
    none = racing.coefficients[..., :0]
    return Point(
        log_events[..., None],
        none.__array_namespace__().log(racing.shapes)[..., None],
        racing.coefficients,
        none if racing.log_ratios is None else racing.log_ratios,
        (none if racing.bends is None else racing.bends)[:, 0],
        none[:, 0] if racing.log_ceilings is None else racing.log_ceilings[:, :1],
    )
