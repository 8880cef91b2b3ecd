"""A whole fit as a pure function: hyperparameters by the evidence, then the posterior at the best ones."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from gp.model.frame import Frame
from gp.model.hyperparameters import Layout, Vector
from gp.model.kernels import Points
from gp.model.laws import Law, Skewed
from gp.model.likelihood import Latent, Likelihood, couples
from gp.model.posterior import Posterior
from gp.model.warp import Warp, event_times, landmarks, own_landmarks
from gp.solver.curvature import Root
from gp.solver.exact import Exact, invert_upper
from gp.solver.laplace import Prior, excess, log_evidence
from gp.solver.search import Evaluation, Loops, Search, covariance_root, curvature, minimise
from gp.solver.sparse import Sparse, inducing_points, whitener
from riskrace.cohort import Cohort
from riskrace.numerics import varying

#: The search ends when its steps gain less log evidence than this, plus a little for each row.
_TOLERANCE, _TOLERANCE_PER_ROW = 2e-3, 1e-6
#: From four times this many rows on, the starts are tried on a sample of this size, and the best is refined.
_PILOT_ROWS = 2048


@dataclass(frozen=True)
class Plan:
    """What to fit and how.

    `warp` is ``"learnt"``, ``"log"``, ``"fixed"`` or the value of gamma. `inducing` is None for the exact
    solver. `rescale` says that the covariates have not been standardised. With `learn_noise`, the law
    is `Skewed`, and a learnt gamma may be negative.
    """

    law: Law
    learn_noise: bool = False
    kernel: str = "squared_exponential"
    warp: str | float = "learnt"
    dependent: bool = True
    per_cause: bool = True
    inducing: int | None = None
    rescale: bool = False
    restarts: int = 1
    max_steps: int = 200
    draws: int = 400

    def layout(self, n_causes: int, n_features: int) -> Layout:
        """The hyperparameters of this model."""
        return Layout(
            self.kernel,
            n_causes,
            n_features,
            self.dependent,
            self.per_cause,
            self.warp == "learnt",
            self.learn_noise,
        )


class FitInfo(NamedTuple):
    """How a fit went, as its search tells it. For a process, `log_likelihood` is the evidence."""

    log_likelihood: Array
    converged: Array
    evaluations: Array
    strayed: Array
    point: Vector


class Warm(NamedTuple):
    """What one evaluation leaves to the next: the mode with the means added, and what goes with it."""

    location: Latent
    alpha: Latent
    root: Root
    factorisations: Array


class Evidence(eqx.Module):
    """Minus the log posterior of the hyperparameters, as a search's `Objective`. Build it with `of`."""

    cohort: Cohort
    frame: Frame
    landmarks: Float[Array, "... 3"]
    end: Float[Array, ""]
    log_gamma: Array | None
    points: Points | None
    law: Law = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, key: PRNGKeyArray, cohort: Cohort, plan: Plan) -> "Evidence":
        frame, marks = Frame.of(cohort, plan.rescale), landmarks(cohort)
        design = frame(cohort.design) * (cohort.weight > 0)[:, None]
        log_gamma = None
        if plan.warp == "fixed":  # below the earliest event, but not so far that precision suffers
            log_gamma = jnp.maximum(jnp.log(jnp.nanmin(event_times(cohort)) / 2), marks[1] + math.log(1e-3))
        elif not isinstance(plan.warp, str):
            log_gamma = jnp.asarray(math.log(plan.warp), design.dtype)
        points = None if plan.inducing is None else inducing_points(key, design, cohort.weight, plan.inducing)
        layout = plan.layout(cohort.n_causes, design.shape[1])
        cohort = eqx.tree_at(lambda cohort: cohort.design, cohort, design)
        if plan.learn_noise:
            marks = own_landmarks(cohort) if plan.per_cause else jnp.tile(marks[None], (cohort.n_causes, 1))
        known = jnp.where(jnp.isfinite(cohort.upper), cohort.upper, cohort.time)
        end = jnp.maximum(jnp.log(jnp.where(cohort.weight > 0, known, 0).max()), marks.max())
        return cls(cohort, frame, marks, end, log_gamma, points, plan.law, layout)

    def warp(self, point: Vector) -> Warp:
        n_causes = self.cohort.n_causes
        if self.layout.learn_warp and self.layout.learn_noise:
            pace, end = self.layout.pace(point), jnp.full(n_causes, self.end)
            log_gamma = self.landmarks[:, 2] - jnp.log(jnp.abs(pace))
            return Warp.through(self.landmarks, n_causes, log_gamma, sign=jnp.sign(pace), end=end)
        if self.layout.learn_warp:
            return Warp.through(self.landmarks, n_causes, self.landmarks[1] + self.layout.log_gamma(point))
        fixed = None if self.log_gamma is None else jnp.full(n_causes, self.log_gamma)
        return Warp.through(self.landmarks, n_causes, fixed)

    def likelihood(self, point: Vector) -> Likelihood:
        mean, noise = self.layout.mean_and_noise(point)
        return Likelihood.of(self.cohort, self.law, self.warp(point), mean, noise, self.layout.skew(point))

    def prior(self, point: Vector) -> Prior:
        kernel, design = self.layout.covariance(point), self.cohort.design
        return (
            Exact(kernel(design, design)) if self.points is None else Sparse.of(kernel, design, self.points)
        )

    def cold(self) -> Warm:
        """A warm start that knows nothing."""
        zero = jnp.zeros((self.cohort.n_causes, self.cohort.n_rows), self.landmarks.dtype)
        blocks = jnp.stack([zero] * len(zero)) if couples(self.cohort) else zero
        return Warm(zero, zero, Root(blocks, blocks), jnp.zeros((), zero.dtype))

    def at(self, point: Vector, warm: Warm) -> tuple[Array, tuple]:
        """The log evidence, then the likelihood, the mode and each row's covariance."""
        likelihood, mean = self.likelihood(point), self.layout.mean_and_noise(jax.lax.stop_gradient(point))[0]
        value, found = log_evidence(*varying((likelihood, self.prior(point), warm.location - mean[:, None])))
        return value, (likelihood, *found)

    def __call__(self, point: Vector, warm: Warm) -> Evaluation:
        mean = self.layout.mean_and_noise(point)[0][:, None]

        def loss(point: Vector) -> tuple[Array, tuple]:
            value, found = self.at(point, warm)
            return -value - self.layout.log_prior(point), found

        (value, (likelihood, mode, covariance)), gradient = jax.value_and_grad(loss, has_aux=True)(point)
        left = Warm(mean + mode.latent, mode.alpha, mode.root, mode.factorisations.astype(value.dtype))
        return Evaluation(point, value, gradient, excess(likelihood, mode, covariance), left)


def fit(
    key: PRNGKeyArray, cohort: Cohort, plan: Plan, loops: Loops | None = None
) -> tuple[Posterior, FitInfo]:
    """Fit a Gaussian process. With the default `loops` this can be jitted and vmapped over cohorts."""
    loops = loops or Loops()
    evidence, starts, cold, units, uncertain_units, key = loops.call(_prepare, key, cohort, plan)
    tolerance = _TOLERANCE + _TOLERANCE_PER_ROW * cohort.n_rows
    if plan.inducing is not None and cohort.n_rows >= 4 * _PILOT_ROWS:
        pilot, pilot_cold, pilot_units = loops.call(_sample, evidence)
        best = minimise(pilot, starts, pilot_cold, pilot_units, 10 * _TOLERANCE, plan.max_steps, loops)
        starts = best.at.point[None]
    search = minimise(evidence, starts, cold, units, tolerance, plan.max_steps, loops)
    step = 1e-2 if starts.dtype == jnp.float64 else 1e-1
    hessian, slopes = curvature(evidence, search.at, uncertain_units, step, loops)
    return loops.call(_conclude, key, evidence, search, hessian, slopes, plan.draws)


def _prepare(
    key: PRNGKeyArray, cohort: Cohort, plan: Plan
) -> tuple[Evidence, Array, Warm, Array, Array, Array]:
    for_points, for_starts, for_draws = jax.random.split(key, 3)
    evidence = Evidence.of(for_points, cohort, plan)
    layout = evidence.layout
    events = event_counts(cohort)
    units = layout.units(events.sum())
    # The rarer a cause, the later its own time must be.
    lateness = 0.7 * jnp.log((1 + cohort.weight.sum()) / (1 + events))
    lateness = lateness if plan.per_cause else lateness.mean(keepdims=True)
    starts = layout.starts(for_starts, plan.restarts).at[:, : len(lateness)].add(lateness[None])
    return evidence, starts, evidence.cold(), units, units[: layout.n_uncertain], for_draws


def _sample(evidence: Evidence) -> tuple[Evidence, Warm, Vector]:
    """The evidence of evenly spaced rows, on the same scales and inducing points."""
    cohort = evidence.cohort.take(np.linspace(0, evidence.cohort.n_rows - 1, _PILOT_ROWS).astype(int))
    pilot = replace(evidence, cohort=cohort)
    return pilot, pilot.cold(), pilot.layout.units(event_counts(cohort).sum())


def _conclude(
    key: PRNGKeyArray, evidence: Evidence, search: Search, hessian: Array, slopes: Warm, draws: int
) -> tuple[Posterior, FitInfo]:
    """The posterior at the optimum. Its draws move the means, noise and warp, and the mode with them."""
    layout, point, design = evidence.layout, search.at.point, evidence.cohort.design
    kernel, points = layout.covariance(point), design if evidence.points is None else evidence.points
    whiten = whitener(kernel, points)
    cross = kernel(design, points).reshape(layout.n_causes, len(design), -1)
    basis = Sparse(cross @ whiten, kernel.at_one_point())
    spread = invert_upper(basis.factor(search.at.warm.root))
    alpha = search.at.warm.alpha
    weights = alpha.ravel() if evidence.points is None else whiten @ basis.project(alpha)

    ends = np.cumsum([len(hessian), 2 * layout.n_causes, layout.n_features, len(spread)])
    of_hyper, of_waves, of_frequencies, of_features = jnp.split(
        paired_normals(key, draws, ends[-1]), ends[:-1], 1
    )
    moves = of_hyper @ covariance_root(hessian, least=1 / layout.column("sd").max() ** 2)
    steps = jnp.pad(moves, ((0, 0), (0, len(point) - len(hessian))))
    mean_draws, noise_draws = jax.vmap(layout.mean_and_noise)(point[None] + steps)
    if layout.learn_noise:
        shifts, noise_draws = _anchored(evidence, search.at, steps, slopes.location)
        mean_draws += shifts
    posterior = Posterior(
        evidence.frame,
        evidence.warp(point),
        kernel,
        *layout.mean_and_noise(point),
        points,
        weights,
        whiten,
        spread,
        mean_draws,
        noise_draws,
        of_features @ spread.T + moves @ jax.vmap(basis.project)(slopes.alpha),
        of_waves.reshape(draws, 2, -1),
        of_frequencies / kernel.lengths.min(axis=0, keepdims=True),
        layout.skew(point),
        jax.vmap(layout.skew)(point[None] + steps),
        jax.vmap(evidence.warp)(point[None] + steps) if layout.learn_warp else None,
    )
    return posterior, FitInfo(
        -search.at.value - layout.log_prior(point),
        search.converged,
        search.evaluations,
        search.strayed,
        point,
    )


def _anchored(evidence: Evidence, at: Evaluation, steps: Array, slopes: Array) -> tuple[Array, Array]:
    """For each draw, a shift of the means and the noise levels that keep it on the posterior's curved ridge.

    The data fix a typical subject's log cumulative hazard at an early and a late landmark far better than
    they fix the mean, noise and skew. So those two follow the normal approximation, and give mean and noise.
    """
    layout, cohort = evidence.layout, evidence.cohort
    own = cohort.cause[None] == jnp.arange(1, cohort.n_causes + 1)[:, None]
    shares = cohort.weight[None] * (own + 1 / cohort.weight.sum())
    shares /= shares.sum(axis=1, keepdims=True)
    typical, trend = (shares * at.warm.location).sum(axis=1), (shares[None] * slopes).sum(axis=2)

    def parts(step: Vector) -> tuple[Skewed, Array]:
        point = at.point + step
        ends = evidence.warp(point)(evidence.landmarks[:, ::2])
        return Skewed(layout.skew(point)), ends - (typical + step[: len(trend)] @ trend)[:, None]  # type: ignore[arg-type]

    def anchors(step: Vector) -> Array:
        law, ends = parts(step)
        early, late = law.to_extreme(ends / layout.mean_and_noise(at.point + step)[1][:, None])[0].T
        return jnp.stack([(early + late) / 2, jnp.log(late - early)])

    centre, linear = jax.linearize(anchors, jnp.zeros_like(at.point))

    def of_draw(step: Vector) -> tuple[Array, Array]:
        (law, ends), (middle, log_gap) = parts(step), centre + linear(step)
        z = law.from_extreme(middle[:, None] + jnp.exp(log_gap)[:, None] * jnp.array([[-0.5, 0.5]]))
        noise = jnp.diff(ends)[:, 0] / jnp.maximum(jnp.diff(z)[:, 0], 1e-4)
        return (ends - noise[:, None] * z).mean(axis=1), noise

    return jax.vmap(of_draw)(steps)


def event_counts(cohort: Cohort) -> Float[Array, " causes"]:
    """How many events each cause is known to have."""
    return jnp.zeros(1 + cohort.n_causes).at[jnp.maximum(cohort.cause, 0)].add(cohort.weight)[1:]


def paired_normals(key: PRNGKeyArray, draws: int, size: int) -> Float[Array, "draws size"]:
    """Standard normal draws whose second half mirrors the first, so that they are centred exactly."""
    half = jax.random.normal(key, (-(-draws // 2), size))
    return jnp.concatenate([half, -half])[:draws]
