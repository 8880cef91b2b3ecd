"""Weibull regression by maximum likelihood: the hazard model's likelihood with a linear latent function."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gp.model.frame import Frame
from gp.model.hyperparameters import LEAST_NOISE, Vector, noise_level
from gp.model.laws import Extreme
from gp.model.likelihood import Likelihood
from gp.model.posterior import Predictive
from gp.model.warp import Warp, landmarks
from gp.solver.fitting import FitInfo, event_counts, paired_normals
from gp.solver.search import Evaluation, Loops, Search, covariance_root, curvature, minimise
from riskrace.cohort import Cohort

#: A ridge too weak to move an estimate that exists. It keeps finite one that does not.
RIDGE = 1e-6
#: The draws keep the events expected of about so many rows to their law, unless its variance exceeds this.
_PROBE_ROWS, _VAGUE = 4096, 4.0
#: Keeps Firth's penalty finite where covariates repeat each other.
_LEAST_SPREAD = 1e-4


class LinearPosterior(eqx.Module):
    """The estimate and its normal approximation. Each cause has a noise, an intercept, then its slopes."""

    frame: Frame
    warp: Warp
    estimate: Float[Array, "causes parameters"]
    covariance: Float[Array, "causes parameters parameters"]
    draws: Float[Array, "draws causes parameters"]

    def predict(self, design: Float[Array, "rows features"], draws: Array) -> Predictive:
        """The latent values of encoded rows, with the draws whose numbers are given."""
        design = _with_intercept(self.frame(design))
        n_causes, chosen = len(self.estimate), self.draws[draws]
        return Predictive(
            design @ self.estimate[:, 1:].T,
            jnp.zeros((len(design), n_causes, n_causes), design.dtype),
            noise_level(self.estimate[:, 0]),
            jnp.einsum("ip,sjp->isj", design, chosen[..., 1:]),
            noise_level(chosen[..., 0]),
            self.warp,
        )


class _Deviance(eqx.Module):
    """Minus the log-likelihood, as a `gp.solver.search.Objective` that needs no warm start."""

    cohort: Cohort
    frame: Frame
    warp: Warp
    firth: Bool[Array, " causes"] | None

    def __call__(self, point: Vector, warm: None) -> Evaluation:
        def loss(point: Vector) -> Array:
            return self.penalty(point) - self._terms(point.reshape(self.cohort.n_causes, -1)).sum()

        return Evaluation(point, *jax.value_and_grad(loss)(point), jnp.zeros((), point.dtype), None)

    def penalty(self, point: Vector) -> Array:
        """The ridge and, where `firth` says so, Jeffreys' prior on the ratios, given the events expected."""
        ridge, design = 0.5 * RIDGE * jnp.vdot(point, point), self.cohort.design
        if self.firth is None:
            return ridge
        table, (warped, weight) = point.reshape(self.cohort.n_causes, -1), self.exits(self.cohort)
        logs = (warped - table[:, 2:] @ design.T) / noise_level(table[:, :1])
        shares = jax.nn.softmax(logs + jnp.log(weight)[None])

        def log_determinant(share: Array) -> Array:
            centred = design - (share @ design)[None]
            spread = (centred.T * share[None]) @ centred + _LEAST_SPREAD * jnp.eye(design.shape[1])
            return jnp.linalg.slogdet(spread)[1]

        return ridge - jnp.where(self.firth, jax.lax.map(log_determinant, shares), 0).sum() / 2

    def exits(self, rows: Cohort) -> tuple[Float[Array, "causes rows"], Float[Array, " rows"]]:
        """The warped times up to which some rows gather hazard, and their weights."""
        ends = jnp.where(jnp.isfinite(rows.upper), rows.upper, rows.time)
        return self.warp(jnp.log(jnp.where(ends > 0, ends, 1))), rows.weight * (ends > 0)

    def score_covariance(self, point: Vector) -> Float[Array, "parameters parameters"]:
        """The middle of the sandwich: the scatter of the scores of the clusters, or else of the subjects."""
        cohort, table = self.cohort, point.reshape(self.cohort.n_causes, -1)
        slopes = jax.jacfwd(lambda first: self._terms(table.at[:, :2].set(first)))(table[:, :2])
        scores = jnp.concatenate([slopes, slopes[:, :, 1:] * cohort.design[:, None]], axis=2).reshape(
            cohort.n_rows, -1
        )
        if cohort.cluster is None and cohort.count is not None:  # a row's subjects are independent
            scores /= jnp.sqrt(jnp.maximum(cohort.count, 1))[:, None]
        totals = jax.ops.segment_sum(
            scores, cohort.subject if cohort.cluster is None else cohort.cluster, cohort.n_rows
        )
        return totals.T @ totals

    def _terms(self, table: Array) -> Float[Array, " rows"]:
        likelihood = Likelihood.of(self.cohort, Extreme, self.warp, table[:, 1], noise_level(table[:, 0]))
        return likelihood.terms(table[:, 2:] @ self.cohort.design.T).sum(axis=0)


def fit_linear(
    key: PRNGKeyArray,
    cohort: Cohort,
    max_steps: int,
    draws: int,
    loops: Loops | None = None,
    robust: bool = False,
    firth: Bool[Array, " causes"] | None = None,
) -> tuple[LinearPosterior, FitInfo]:
    """Fit the regression. With the default `loops` this can be jitted and vmapped over cohorts.

    With `robust`, the covariance is the sandwich, which sampling weights and clusters need.
    """
    loops = loops or Loops()
    deviance, start, units = loops.call(_prepare, cohort, firth)
    search = minimise(deviance, start, None, units, 1e-9, max_steps, loops)
    step = 1e-5 if start.dtype == jnp.float64 else 3e-2
    hessian, _ = curvature(deviance, search.at, units, step, loops)
    return loops.call(_conclude, key, deviance, search, hessian, draws, robust)


def _prepare(cohort: Cohort, firth: Array | None) -> tuple[_Deviance, Array, Vector]:
    frame = Frame.of(cohort, rescale=True)
    design = frame(cohort.design) * (cohort.weight > 0)[:, None]
    warp = Warp.through(landmarks(cohort), cohort.n_causes)
    units = jnp.repeat(1 / jnp.sqrt(1 + event_counts(cohort)), 2 + design.shape[1])
    cohort = eqx.tree_at(lambda cohort: cohort.design, cohort, design)
    return _Deviance(cohort, frame, warp, firth), jnp.zeros_like(units)[None], units


def _conclude(
    key: PRNGKeyArray, deviance: _Deviance, search: Search, hessian: Array, draws: int, robust: bool
) -> tuple[LinearPosterior, FitInfo]:
    n_causes, point = deviance.cohort.n_causes, search.at.point
    root = covariance_root(hessian, least=RIDGE)
    covariance = root @ root
    newton = covariance @ search.at.gradient  # the last digits, which a search on values cannot see
    estimate = jnp.where(jnp.abs(newton).max() < 1e-2, point - newton, point).reshape(n_causes, -1)
    if robust:
        covariance = covariance @ deviance.score_covariance(estimate.ravel()) @ covariance
        values, vectors = jnp.linalg.eigh(covariance)
        root = (vectors * jnp.sqrt(jnp.maximum(values, 0))[None]) @ vectors.T
    blocks = jnp.einsum("jpjq->jpq", covariance.reshape(*estimate.shape, *estimate.shape))
    moves = (paired_normals(key, draws, len(point)) @ root).reshape(draws, *estimate.shape)
    posterior = LinearPosterior(
        deviance.frame, deviance.warp, estimate, blocks, _bent(deviance, estimate, moves)
    )
    log_likelihood = deviance.penalty(point) - search.at.value
    return posterior, FitInfo(log_likelihood, search.converged, search.evaluations, search.strayed, point)


def _bent(
    deviance: _Deviance, estimate: Float[Array, "causes parameters"], moves: Array
) -> Float[Array, "draws causes parameters"]:
    """Draws that agree with some normal `moves` to first order, and follow the likelihood's ridge beyond.

    With few events, the shape and the number of events expected are independent and have gamma laws. The log
    hazard ratios stay normal.
    """
    rows = deviance.cohort.take(slice(None, None, -(-deviance.cohort.n_rows // _PROBE_ROWS)))
    warped, weight = deviance.exits(rows)

    def log_expected(log_shape: Array, ratios: Array) -> Array:
        return logsumexp(jnp.exp(log_shape)[:, None] * warped + ratios @ rows.design.T, 1, weight[None])

    def natural(table: Array) -> tuple[Array, Array, Array]:
        log_shape = -jnp.log(noise_level(table[:, 0]))
        scaled = -table[:, 1:] * jnp.exp(log_shape)[:, None]
        return log_shape, scaled[:, 1:], scaled[:, 0] + log_expected(log_shape, scaled[:, 1:])

    def log_gamma(normal: Array, lost: int) -> Array:
        """By Wilson and Hilferty's cube, for a law that has `lost` so many events."""
        variance = jnp.mean(normal**2, axis=0, keepdims=True)
        return 3 * jnp.log(jnp.maximum(1 - variance * (1 / 9 + lost / 3) + normal / 3, 0.2))

    (log_shape, ratios, log_events), linear = jax.linearize(natural, estimate)
    of_shape, of_ratios, of_events = jax.vmap(linear)(moves)
    log_shape, ratios = log_shape[None] + log_gamma(of_shape, 1), ratios[None] + of_ratios
    intercept = log_events[None] + log_gamma(of_events, 0) - jax.vmap(log_expected)(log_shape, ratios)
    noise = jnp.maximum(jnp.exp(-log_shape), 2 * LEAST_NOISE)[..., None]
    draws = jnp.concatenate(
        [jnp.log(noise - LEAST_NOISE), -noise * intercept[..., None], -noise * ratios], -1
    )
    known = jnp.mean(of_events**2 + of_shape**2, axis=0) < _VAGUE
    return jnp.where(known[None, :, None], draws, estimate[None] + moves)


def _with_intercept(design: Array) -> Array:
    return jnp.pad(design, ((0, 0), (1, 0)), constant_values=1)
