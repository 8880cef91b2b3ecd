"""The hCRM samplers against the exact posterior of a tiny cohort, found by enumeration.

The paper's equation 17 is summed over every way to give four events their causes, locations and tables.
Locations are integrated on a grid, and the kernel and coefficients over quasi-random draws of their prior.
That side is plain NumPy and shares no code with the sampler. Mean survival is a ratio of two such sums, so
the comparison also covers the drawn measures and the closed forms. For the blocked sampler one event is
interval-censored, and its time is integrated by Simpson's rule.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from experiments.common import parser, print_table
from hcrm import MixtureHazards
from riskrace.data.design.matrix import Design
from riskrace.estimator.model import computing
from riskrace.notices import collect_notices
from riskrace.sampling.diagnostics import ess

#: A z-score this large has probability 7e-6, so about 1 in 1,000 over the 150 that a full run computes.
LIMIT = 4.5
#: Light tails, and no two numbers alike, so that a swap shows.
PRIORS = {
    "concentration_shape": 3.0,
    "concentration_rate": 1.7,
    "kernel_shape": 6.0,
    "kernel_rate": 4.5,
    "coefficient_scale": 0.55,
    "coefficient_df": 9.0,
    "scale_spread": 0.3,
    "discount": 0.35,
    "tilt": 0.8,
    "root_discount": 0.2,
    "root_tilt": 1.4,
}
COHORT = pd.DataFrame(
    {
        "entry": [0, 0, 0.3, 0, 0, 0.6, 0],
        "time": [0.4, 0.7, 0.9, 1.6, 0.5, 1.8, 2.0],
        "event": [1, 1, np.nan, 2, 0, 0, 0],
        "z": [1.2, 0.7, -0.9, -0.4, 0.1, 0.5, -0.8],
    }
)
#: The same cohort, but its second event is only known to lie between two times.
INTERVAL = COHORT.assign(time=COHORT["time"].replace(0.7, 0.5), upper=COHORT["time"].map({0.7: 0.9}))
CASES: dict[str, dict[str, Any]] = {
    "default": {},
    "independent": {"hierarchical": False},
    "gamma": {"priors": PRIORS | {"discount": 0, "root_discount": 0}},
    "stable": {"priors": PRIORS | {"tilt": 0, "root_tilt": 0}},
    "rectangular, no covariate": {"kernel": "rectangular", "covariates": []},
    "dykstra_laud, shared": {"kernel": "dykstra_laud", "coefficients": "shared"},
}
_NEW_SUBJECT = {"entry": 0, "time": 1.2, "event": 0, "z": 0.6}
_GRID_STEP = 0.05  # it divides every time, so that no cell holds a jump
_REPLICATES = 8


def partitions(items: Sequence[int]) -> Iterator[list[tuple[int, ...]]]:
    """Every way to divide items into blocks."""
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [(items[0],), *rest]
        for index, block in enumerate(rest):
            yield [*rest[:index], (items[0], *block), *rest[index + 1 :]]


def kernel_and_integral(name: str, parameters: np.ndarray, lag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A kernel and its integral as the paper writes them, with axes (draws, lags)."""
    first, last, after = parameters[:, :1], parameters[:, -1:], np.maximum(lag, 0)
    if name == "ornstein_uhlenbeck":
        decayed = np.exp(-first * after)
        return np.sqrt(2 * first) * decayed * (lag >= 0), np.sqrt(2 / first) * (1 - decayed)
    reach = last if name == "rectangular" else np.inf
    return first * ((lag >= 0) & (lag <= reach)), first * np.minimum(after, reach)


def _exponent(exposure: np.ndarray, discount: float, tilt: float) -> np.ndarray:
    return (
        ((tilt + exposure) ** discount - tilt**discount) / discount if discount else np.log1p(exposure / tilt)
    )


def _cumulant(size: int, exposure: np.ndarray, discount: float, tilt: float) -> np.ndarray:
    return special.poch(1 - discount, size - 1) * (tilt + exposure) ** (discount - size)


def _enumerated(model: MixtureHazards, table: pd.DataFrame, kernel: np.ndarray, slopes: np.ndarray) -> Any:
    """For each draw of the prior, the marginal likelihood and its products with some latent quantities."""
    p: Any = model.priors
    leaf, root = (p["discount"], p["tilt"]), (p["root_discount"], p["root_tilt"])
    grid = np.arange(_GRID_STEP / 2, table["time"].max(), _GRID_STEP)
    risks = np.exp(slopes[:, :, None] * table["z"].to_numpy())
    values, exits = zip(
        *(kernel_and_integral(model.kernel, kernel, t - grid) for t in table["time"]), strict=True
    )
    entries = [kernel_and_integral(model.kernel, kernel, t - grid)[1] for t in table["entry"]]
    exposures = np.einsum("mdi,img->dmg", risks, np.subtract(exits, entries))
    root_exposure = _exponent(exposures, *leaf).sum(axis=0)
    integral = _GRID_STEP * (_exponent(root_exposure, *root) if model.hierarchical else root_exposure).sum(
        axis=1
    )
    events = np.flatnonzero(table["event"] != 0).tolist()
    sizes = range(1, len(events) + 1)
    leaves = {size: _cumulant(size, exposures, *leaf) for size in sizes}
    roots = {
        size: _cumulant(size, root_exposure, *root) if model.hierarchical else size == 1 for size in sizes
    }

    def location(block: tuple[int, ...], causes: dict[int, int]) -> np.ndarray:
        """One location's factor, alone and times its number of tables and its events' places."""
        reach = np.prod([values[i] * risks[:, causes[i], i, None] for i in block], axis=0)
        sums = np.zeros((3, len(kernel)))
        for tables in partitions(block):
            if all(causes[i] == causes[one[0]] for one in tables for i in one):
                terms = (
                    reach
                    * roots[len(tables)]
                    * np.prod([leaves[len(one)][causes[one[0]]] for one in tables], axis=0)
                )
                sums += [terms.sum(axis=1), len(tables) * terms.sum(axis=1), len(block) * terms @ grid]
        return _GRID_STEP * sums

    totals: dict[str, Any] = {}
    options = [range(2) if np.isnan(cause) else [int(cause) - 1] for cause in table["event"].iloc[events]]
    for choice in itertools.product(*options):
        causes = dict(zip(events, choice, strict=True))
        blocks = {
            block: location(block, causes) for n in sizes for block in itertools.combinations(events, n)
        }
        for partition in partitions(events):
            factors = np.array([blocks[block] for block in partition])
            shape, rate = p["concentration_shape"] + len(partition), p["concentration_rate"] + integral
            weight = factors[:, 0].prod(axis=0) * special.gamma(shape) / rate**shape
            tables, places = (factors[:, 1:] / np.maximum(factors[:, :1], 1e-300)).sum(axis=0)
            latent = {
                "likelihood": 1,
                "locations": len(partition),
                "two locations": len(partition) == 2,
                "tables": tables,
                "places": places,
                "events of cause 1": choice.count(0),
                "concentration": shape / rate,
            }
            totals = {name: totals.get(name, 0) + weight * value for name, value in latent.items()}
    return totals


def _totals(model: MixtureHazards, table: pd.DataFrame, kernel: np.ndarray, slopes: np.ndarray) -> Any:
    """`_enumerated`, integrated over the time that `INTERVAL` hides if the model was fitted to that."""
    if model.sampler != "blocked":
        return _enumerated(model, table, kernel, slopes)
    parts = [_enumerated(model, table.replace({"time": {0.7: t}}), kernel, slopes) for t in (0.5, 0.7, 0.9)]
    return {name: parts[0][name] + 4 * parts[1][name] + parts[2][name] for name in parts[0]}


def _parameter_moments(kernel: np.ndarray, slopes: np.ndarray) -> dict[str, np.ndarray]:
    named = {f"log kernel {i}": one for i, one in enumerate(np.log(kernel).T)}
    named |= {f"slope {i}": one for i, one in enumerate(slopes.T)}
    return named | {f"{name} squared": one**2 for name, one in named.items()}


def exact_means(model: MixtureHazards, points: int) -> pd.DataFrame:
    """Posterior means under a fitted model's settings, once for each of a few scrambled Sobol sets."""
    p: Any = model.priors
    _, sets, features = model.fit_.arrays["coefficients"].shape
    rows = []
    for seed in range(_REPLICATES):
        uniform = stats.qmc.Sobol(6, seed=seed).random(points)
        kernel = stats.gamma.ppf(uniform[:, : model.fit_.arrays["kernel"].shape[1]], p["kernel_shape"])
        kernel /= p["kernel_rate"]
        scales = p["coefficient_scale"] * np.exp(p["scale_spread"] * special.ndtri(uniform[:, 4:]))
        slopes = (scales * stats.t.ppf(uniform[:, 2:4], p["coefficient_df"]))[:, :sets] * features
        both = np.broadcast_to(slopes, (points, 2))
        totals = _totals(model, COHORT, kernel, both)
        likelihood = totals.pop("likelihood")
        longer = pd.concat([COHORT, pd.DataFrame([_NEW_SUBJECT])])
        totals["survival"] = totals["closed form"] = _totals(model, longer, kernel, both)["likelihood"]
        moments = _parameter_moments(kernel, slopes[:, : sets * features])
        totals |= {name: likelihood * values for name, values in moments.items()}
        rows.append({name: total.sum() / likelihood.sum() for name, total in totals.items()})
    return pd.DataFrame(rows)


def fit_case(name: str, **settings: Any) -> MixtureHazards:
    """Fit `COHORT`, or with the blocked sampler `INTERVAL`, under one of `CASES`."""
    settings = {
        "priors": PRIORS,
        "sampler": "marginal",
        "capacity": 8,
        "resolution": False,
        "warmup": 200,
        "estimate": "draws",
        **CASES[name],
        **settings,
    }
    columns = settings.pop("covariates", ["z"])
    table = INTERVAL if settings["sampler"] == "blocked" else COHORT
    with collect_notices():
        return MixtureHazards(standardise=False, **settings).fit(table[columns], table.drop(columns="z"))


def z_scores(model: MixtureHazards, points: int) -> pd.Series:
    """How many standard errors each of the sampler's means lies from the exact one."""
    arrays, row, times = (
        model.fit_.arrays,
        np.full((1, model.n_features_in_), _NEW_SUBJECT["z"]),
        np.array([_NEW_SUBJECT["time"]]),
    )
    sizes, count = arrays["events"].sum(axis=1), model.fit_.draws
    with computing(model):
        survival = np.asarray(model.predictor_.curves(Design(row), times, np.arange(count)).survival)[:, 0, 0]
    traces = {
        "events of cause 1": arrays["events"][:, 0].sum(axis=1),
        "concentration": arrays["concentration"],
        "survival": survival,
        **_parameter_moments(arrays["kernel"], arrays["coefficients"].reshape(count, -1)),
    }
    if model.sampler != "blocked":
        with computing(model):
            closed_form = float(model.predictor_.curves(Design(row), times, None).survival[0, 0, 0])
        traces |= {
            "locations": (sizes > 0).sum(axis=1),
            "two locations": (sizes > 0).sum(axis=1) == 2,
            "tables": arrays["tables"].sum(axis=(1, 2)),
            "places": (sizes * arrays["atoms"][:, : sizes.shape[1]]).sum(axis=1),
            "closed form": survival - survival.mean() + closed_form,  # its error is at most that of the draws
        }
    sampled, exact = pd.DataFrame(traces, dtype=float), exact_means(model, points)[list(traces)]
    effective = ess(sampled.to_numpy().reshape(model.chains, model.draws, -1))
    return (sampled.mean() - exact.mean()) / np.sqrt(sampled.var() / effective + exact.var() / _REPLICATES)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the z-scores of each case, and fail if one is beyond `LIMIT`."""
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="+", choices=list(CASES))
    arguments.add_argument("--sampler", choices=["marginal", "blocked"], default="marginal")
    arguments.add_argument("--cells", type=int, default=64, help="for the blocked sampler")
    options = arguments.parse_args(argv)
    draws, points = (500, 128) if options.quick else (4000, 1024)
    cases = options.cases or (["default"] if options.quick else CASES)
    settings = {
        "sampler": options.sampler,
        "cells": options.cells,
        "thin": 1 if options.sampler == "blocked" else 3,
    }
    models = {name: fit_case(name, draws=draws, **settings) for name in cases}
    scores = pd.DataFrame({name: z_scores(model, points) for name, model in models.items()})
    print_table(scores.rename_axis("z-score"))
    if scores.abs().max().max() >= LIMIT:
        raise SystemExit(f"A z-score is beyond {LIMIT}.")


if __name__ == "__main__":
    main()
