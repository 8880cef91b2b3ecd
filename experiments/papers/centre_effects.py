"""A random effect for each transplant centre in the EBMT data, added to delegate racing in NumPyro."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

from experiments.common import data_file, parser, print_table
from racing.distribution import RacingOutcome, observations, racing_prior
from riskrace.sampling.diagnostics import ess, rhat

CAUSES = ("graft-versus-host disease", "death or relapse")


def model(x: np.ndarray, centre: np.ndarray, outcomes: np.ndarray) -> None:
    """Each centre shifts the log rates of all the sub-risks of a cause."""
    racing = racing_prior(n_causes=2, n_features=x.shape[1], max_subrisks=2)
    sd = numpyro.sample("centre_sd", distributions.HalfNormal(1).expand([1, 2]).to_event())
    effects = sd * numpyro.sample("centre", distributions.Normal().expand([centre.max() + 1, 2]).to_event())
    terms = np.c_[np.ones(len(x)), x]
    log_scales = jnp.einsum("nv,jkv->njk", terms, racing.coefficients) + effects[centre, :, None]
    with numpyro.plate("patients", len(x)):
        numpyro.sample("outcome", RacingOutcome(racing.log_weights, racing.shapes, log_scales), obs=outcomes)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the posterior of the standard deviation between centres."""
    length = 20 if parser(__doc__).parse_args(argv).quick else 500
    cohort = pd.read_csv(data_file("ebmt.csv"))
    x = np.asarray(cohort[["source"]] == "peripheral_blood", float)
    y = cohort.assign(time=cohort["time"] / cohort["time"][cohort["event"] > 0].median())
    mcmc = MCMC(
        NUTS(model, target_accept_prob=0.9), num_warmup=length, num_samples=length, progress_bar=False
    )
    mcmc.run(jax.random.key(0), x - x.mean(), pd.factorize(cohort["centre"])[0], observations(y))
    sd = np.asarray(mcmc.get_samples()["centre_sd"])[:, 0]
    median, lower, upper = np.quantile(sd, [0.5, 0.025, 0.975], axis=0)
    columns = {"median": median, "lower": lower, "upper": upper, "ess": ess(sd[None]), "rhat": rhat(sd[None])}
    print_table(pd.DataFrame({"sd between centres": CAUSES, **columns}))
    print(f"{mcmc.get_extra_fields()['diverging'].sum()} of {length} trajectories diverged.")


if __name__ == "__main__":
    main()
