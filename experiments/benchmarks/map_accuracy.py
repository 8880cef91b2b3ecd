"""How close inference=map comes to what it stands in for.

score    the bias of the score-function gradient under each proposal, and the shape that a fit finds with it
gibbs    MAP with Laplace bands against the Gibbs sampler, and both against the true risks
"""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from experiments.common import parser, print_table
from racing import DelegateRacing
from racing.map.fitting import batches_of
from racing.map.problem import RacingProblem, gradient_of
from racing.priors import Priors
from riskrace.cohort import Cohort
from riskrace.data.simulated import load_scenario
from riskrace.notices import collect_notices
from riskrace.optimise.problem import Point
from riskrace.optimise.search import maximise
from riskrace.optimise.settings import Settings
from riskrace.runtime.devices import compute, make_key

PARTS = ("score", "gibbs")


@partial(jax.jit, static_argnums=3)
def _gradients(problem: RacingProblem, point: Point, cohort: Cohort, repeats: int) -> Array:
    def mean(values: Array, key: PRNGKeyArray) -> Array:
        return problem.surrogate(Point(values, point.active), cohort, key).mean()

    return jax.lax.map(partial(jax.grad(mean), point.values), jax.random.split(make_key(0), repeats))


def score_bias(rows: int, quick: bool) -> pd.DataFrame:
    """On WDR data 4 with one shared shape. The bias is that of a row's gradient at the exact mode."""
    scenario = load_scenario("wdr4")
    X, y = scenario.simulate(rows)
    model = DelegateRacing(inference="map", restarts=1, select="none", batch_size=256)
    cohort, results = Cohort.of(X, y["time"], y["event"], 2), {}
    with compute("cpu", "float32"), batches_of(model, cohort) as batches:
        exact = RacingProblem.of(batches.sample, Priors(), 3, "shared")
        settings, repeats = Settings.of(model, rows), 10 if quick else 30
        problems = {"exact": exact}
        for proposal in ("prior",) if quick else ("conditional", "prior"):
            problems[f"score, {proposal}"] = replace(exact, **gradient_of("score", proposal, None))
        optima = {name: maximise(problem, batches, settings, 0) for name, problem in problems.items()}
        mode = optima["exact"].point
        truth = np.asarray(_gradients(exact, mode, cohort, 1))[0]
        if not quick:
            problems["score, prior, 100 particles"] = replace(exact, proposal="prior", particles=100)
        for name, problem in problems.items():
            drawn = truth[None] if name == "exact" else np.asarray(_gradients(problem, mode, cohort, repeats))
            results[name] = {
                "norm of the mean error": np.linalg.norm(drawn.mean(axis=0) - truth),
                "norm expected from noise": np.linalg.norm(drawn.std(axis=0)) / np.sqrt(repeats - 1),
            }
            if name in optima:
                results[name]["fitted shape"] = problem.racing(optima[name].point, np).shapes[0, 0]
                results[name]["log-likelihood a row"] = optima[name].log_likelihood / rows
    return pd.DataFrame(results).T.rename_axis("gradient")


def against_gibbs(name: str, rows: int, sweeps: int) -> dict[str, float]:
    """Risks of 500 new subjects at the scenario's times."""
    scenario = load_scenario(name)
    (X, y), (new, _) = scenario.simulate(rows), scenario.simulate(500, seed=1)
    truth = scenario.true_cumulative_incidence(new)[:, 1:].ravel()
    models = {
        "MAP": DelegateRacing(inference="map", laplace=True),
        "Gibbs": DelegateRacing(warmup=sweeps, draws=sweeps // 4, thin=4, chains=1),
    }
    curves = {
        key: model.fit(X, y).predict_curves(new, scenario.times, max_draws=200)
        for key, model in models.items()
    }
    widths = {key: (table["upper"] - table["lower"]).mean() for key, table in curves.items()}
    result = {
        "mean gap": (curves["MAP"]["cif"] - curves["Gibbs"]["cif"]).abs().mean(),
        "band width, MAP / Gibbs": widths["MAP"] / widths["Gibbs"],
    }
    return result | {f"error, {key}": np.abs(table["cif"] - truth).mean() for key, table in curves.items()}


def main(argv: list[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("--part", choices=PARTS, action="append", help="by default, both")
    arguments = options.parse_args(argv)
    quick, parts = arguments.quick, arguments.part or PARTS
    with collect_notices():
        if "score" in parts:
            print_table(score_bias(300 if quick else 4_000, quick))
        if "gibbs" in parts:
            names, rows, sweeps = (["wdr1"], 300, 40) if quick else (["wdr1", "wdr4"], 20_000, 1000)
            table = pd.DataFrame({name: against_gibbs(name, rows, sweeps) for name in names})
            print_table(table.T.rename_axis("data"))


if __name__ == "__main__":
    main()
