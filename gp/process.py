"""What the two Gaussian-process estimators share: the solver, the fitted functions and the kernel."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from gp import sizes
from gp.latent import LatentTimeEstimator
from gp.model.event_times import medians
from gp.model.kernels import KERNELS
from gp.model.posterior import Posterior
from gp.solver.fitting import FitInfo, Plan, fit
from gp.solver.search import Loops
from gp.storage import from_arrays, to_arrays
from gp.synthetic import moved
from riskrace.cohort import Cohort, bucket
from riskrace.errors import check_choice, check_integer
from riskrace.notices import notify
from riskrace.posterior import Parameter
from riskrace.runtime.devices import compute

#: Inducing points that miss more than this share of the prior variance, on average, get a notice.
_MISSED_SHARE = 0.1
#: The Monte Carlo error of the end of a 95% band from 400 draws, in posterior deviations.
_BAND_ERROR = 0.13


#: From a noise level to the origin and unit, for each cause, that turn a location into the paper's f.
Scale = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def check_settings(kernel: Any, inducing: Any, restarts: Any) -> None:
    """Refuse wrong values of the settings that both processes have."""
    check_choice("model.kernel", kernel, KERNELS)
    check_integer("inference.restarts", restarts, 0, 1000)
    if isinstance(inducing, str):
        check_choice("model.inducing, unless it is a number,", inducing, ("auto", "exact"))
    else:
        check_integer("model.inducing", inducing, 1)


def solve(
    model: LatentTimeEstimator, plan: Plan, cohort: Cohort, key: PRNGKeyArray, loops: Loops
) -> tuple[Posterior, FitInfo]:
    """Fit a process. `plan` holds the fields that belong to one model alone."""
    sizes.COLUMNS.check(cohort.design.shape[1], "For a Gaussian process, this table")
    plan = replace(
        plan,
        kernel=model._settings()["kernel"],
        inducing=_inducing_count(model, cohort),
        rescale=not model.standardise,
        restarts=model._settings()["restarts"],
        max_steps=model.max_steps,
        draws=model.draws,
    )
    return fit(key, cohort.padded(bucket(cohort.n_rows)), plan, loops)


def _inducing_count(model: LatentTimeEstimator, cohort: Cohort) -> int | None:
    """The number of inducing points. Outside jit, it is little more than that of distinct rows."""
    distinct = cohort.n_rows if cohort.design.shape[1] else 1
    if distinct > 1 and not isinstance(cohort.design, jax.core.Tracer):
        distinct = bucket(
            pd.util.hash_pandas_object(pd.DataFrame(np.asarray(cohort.design)), index=False).nunique(), 8
        )
    return sizes.inducing_count(model._settings()["inducing"], cohort.n_rows, cohort.n_causes, distinct)


def facts(model: LatentTimeEstimator, cohort: Cohort, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """How many inducing points there are, and how much they miss."""
    count = _inducing_count(model, cohort)
    if count is None:
        return {"inducing_points": None}
    sample = cohort.design[np.linspace(0, cohort.n_rows - 1, 256).astype(int)]
    missed = float(posterior(model, arrays).missed_share(sample))
    if missed > _MISSED_SHARE:
        notify(
            "few_inducing_points",
            f"The {count} inducing points miss {missed:.0%} of the fitted functions' prior variance, so "
            "fine detail may be smoothed away. Raise model.inducing to check.",
            level="warning",
        )
    return {"inducing_points": count, "missed_variance": missed}


def holds_rows(model: LatentTimeEstimator) -> bool:
    """Whether a process rests on its training rows, or on means of a few of them."""
    return bool(model.encoder_.features) and "synthetic_error" not in model.fit_.info


def drop_rows(model: LatentTimeEstimator) -> None:
    """Move a process to synthetic points."""
    with compute("cpu", "float64"):
        found, error = moved(posterior(model, model.fit_.arrays), np.random.default_rng(model.random_state))
    if error > _BAND_ERROR:
        notify(
            "saved_process_smoothed",
            f"The process has detail that only its training rows can carry. Stored without them, it moves "
            f"some by {error:.2g} posterior deviations. To store it as it is, set model.keep_rows=true.",
        )
    info = model.fit_.info | {"synthetic_error": error}
    model.fit_ = replace(model.fit_, arrays=to_arrays(found), info=info)


def median_times(model: LatentTimeEstimator, X: Any) -> np.ndarray:
    """The fitted functions as median times, with axes (estimate and 95% bounds, rows, causes)."""
    estimate, draws = model._by_blocks(X, lambda latent, _: medians(model._law, latent))
    bounds = np.quantile(draws, [0.025, 0.975], axis=1, method="nearest")  # a median may be infinite
    return model.time_scale_ * np.stack([estimate, *bounds])


def length_scales(model: LatentTimeEstimator) -> np.ndarray:
    """The length scales in standard deviations, with axes (1 or causes, the encoder's features)."""
    return model.fit_.arrays["kernel_lengths"][:, np.argsort(model.fit_.arrays["frame_order"])].astype(float)


def kernel_parameters(model: LatentTimeEstimator, scale: Scale) -> Iterator[Parameter]:
    """The evidence, and the mean and kernel of f."""
    arrays = model.fit_.arrays
    origin, unit = scale(arrays["noise"])
    origins, units = scale(arrays["noise_draws"])
    yield Parameter("log_evidence", estimate=model.fit_.info["log_likelihood"])
    yield from each_cause(
        model, "mean", origin + unit * arrays["mean"], origins + units * arrays["mean_draws"]
    )
    yield from each_cause(model, "own_amplitude", np.abs(unit) * arrays["kernel_own"])
    features = model.encoder_.features
    if "kernel_shared" in arrays:
        sign = -1 if arrays["kernel_shared"][0] < 0 else 1
        yield from each_cause(model, "shared_amplitude", sign * unit * arrays["kernel_shared"])
        yield from each_cause(model, "shift", arrays["kernel_shift"])[1:]
    lengths = length_scales(model) * arrays["frame_scale"] * [feature.scale for feature in features]
    for cause, row in zip(model.causes_, lengths, strict=False):
        for feature, length in zip(features, row, strict=True):
            label = feature.name if len(lengths) == 1 else f"{cause}, {feature.name}"
            yield Parameter(f"length[{label}]", estimate=length)


def each_cause(
    model: LatentTimeEstimator, name: str, estimates: np.ndarray, draws: np.ndarray | None = None
) -> list[Parameter]:
    """A parameter for each cause."""
    return [
        Parameter(f"{name}[{cause}]", None if draws is None else draws[:, j], float(estimates[j]))
        for j, cause in enumerate(model.causes_)
    ]


def posterior(model: LatentTimeEstimator, arrays: dict[str, np.ndarray]) -> Posterior:
    """The posterior that a fit's arrays hold."""
    return from_arrays(Posterior, {**arrays, "kernel_name": model._settings()["kernel"]})


def function_table(model: LatentTimeEstimator, X: Any, scale: Scale) -> pd.DataFrame:
    """The mean and deviation of each cause's f in each row."""
    mean, variance = model._by_blocks(
        X, lambda latent, _: (latent.mean, np.diagonal(latent.covariance, axis1=1, axis2=2))
    )
    origin, unit = scale(model.fit_.arrays["noise"])
    return model._per_cause(mean=origin + unit * mean, sd=np.abs(unit) * np.sqrt(variance))
