"""Delegate racing as a scikit-learn estimator."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from racing.incomplete import RacingOutcomes
from racing.model import SHAPES
from racing.prediction import curves
from racing.priors import priors_of
from racing.schedule import Samples, sample, sample_chain
from riskrace.cohort import Cohort
from riskrace.errors import FitError, InputError, check_choice, check_flag, check_integer, check_number
from riskrace.notices import notify
from riskrace.posterior import Fit, Replicate
from riskrace.sampling.variates import POLYA_GAMMA_METHODS

#: A trajectory of NUTS goes as far as many sweeps of Gibbs.
_LENGTHS = {"gibbs": {"warmup": 1000, "thin": 8}, "nuts": {"warmup": 400, "thin": 1}}
#: The share of divergent trajectories beyond which a fit does not count as converged.
_MOST_DIVERGENT = 0.01


class DelegateRacing(RacingOutcomes):
    """Competing risks in which each cause is itself a race among sub-risks.

    A sub-risk is a gamma mixture of Weibull laws whose time is sped up or slowed down by the covariates. The
    first to arrive decides the time and the cause, so effects need be neither proportional nor monotone.

    Parameters
    ----------
    max_subrisks : int
        The most sub-risks that a cause may have (K). With 1 the model is plain Weibull or Lomax racing.
    shape : {"per_subrisk", "per_cause", "shared", "fixed"}
        Who shares a Weibull shape (a). ``shared`` is the WDR paper's model, and ``fixed`` at 1 is LDR.
    priors : {"default", "paper"} or dict
        ``paper`` takes the papers' vague priors, which they use with ``standardise=False``. A dict changes
        some numbers of the default `racing.priors.Priors`.
    inference : {"gibbs", "nuts", "map"}
    warmup, draws, chains, thin : int
        Each chain runs ``warmup + draws * thin`` sweeps and keeps `draws` of them. By default `warmup` is
        1000 and `thin` 8 for Gibbs, and they are 400 and 1 for NUTS.
    prune : bool
        Drop, during warm-up, the sub-risks that win no events. NUTS keeps all.
    polya_gamma : {"inverse_gaussian", "gamma_sum"}
        The approximate Pólya-Gamma sampler. ``gamma_sum`` is the papers', and slower.
    acceptance : float
        The acceptance rate at which NUTS aims. A higher one gives shorter steps and fewer divergences.
    gradient, proposal, particles, batch_size, learning_rate, max_steps, restarts, select, laplace
        Settings of ``inference="map"``. See `racing.map_fit.RacingMap`.
    keep_rows : bool
        Keep the encoded training rows after MCMC, in saved files too. `to_arviz` needs them for the
        pointwise log-likelihood, and nothing else does.
    censored : label
        The value of ``event`` that means censored.
    causes : sequence of labels, optional
        The causes and their order. By default, those in the data, sorted.
    standardise : bool
        Scale covariates and time inside the model, as the default priors expect. Results are always on the
        user's scale.
    device : {"auto", "cpu", "gpu", "tpu"}
    precision : {"float32", "float64"}
    random_state : int
        The same seed gives the same result.
    """

    inferences = ("gibbs", "nuts", "map")

    def __init__(
        self,
        *,
        max_subrisks: int = 5,
        shape: str = "per_subrisk",
        priors: str | Mapping[str, float] = "default",
        inference: str = "gibbs",
        warmup: int | None = None,
        draws: int = 250,
        chains: int = 4,
        thin: int | None = None,
        prune: bool = True,
        polya_gamma: str = "inverse_gaussian",
        acceptance: float = 0.9,
        gradient: str = "exact",
        proposal: str = "conditional",
        particles: int = 10,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        max_steps: int | None = None,
        restarts: int | None = None,
        select: str = "auto",
        laplace: bool = False,
        keep_rows: bool = True,
        censored: Any = 0,
        causes: Any = None,
        standardise: bool = True,
        device: str = "auto",
        precision: str = "float32",
        random_state: int = 0,
    ) -> None:
        self.max_subrisks = max_subrisks
        self.shape = shape
        self.priors = priors
        self.inference = inference
        self.warmup = warmup
        self.draws = draws
        self.chains = chains
        self.thin = thin
        self.prune = prune
        self.polya_gamma = polya_gamma
        self.acceptance = acceptance
        self.gradient = gradient
        self.proposal = proposal
        self.particles = particles
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.max_steps = max_steps
        self.restarts = restarts
        self.select = select
        self.laplace = laplace
        self.keep_rows = keep_rows
        self.censored = censored
        self.causes = causes
        self.standardise = standardise
        self.device = device
        self.precision = precision
        self.random_state = random_state

    @property
    def title(self) -> str:
        """The model's name in words."""
        law = "Lomax" if self.shape == "fixed" else "Weibull"
        return f"{law} racing" if self.max_subrisks == 1 else f"{law} delegate racing"

    def _check_settings(self) -> None:
        check_integer("model.max_subrisks", self.max_subrisks, 1, 100)
        check_choice("model.shape", self.shape, (*SHAPES, "fixed"))
        for name, least in {"warmup": 0, "draws": 1, "chains": 1, "thin": 1}.items():
            if getattr(self, name) is not None or name not in _LENGTHS["gibbs"]:
                check_integer(f"inference.{name}", getattr(self, name), least)
        check_number("inference.acceptance", self.acceptance, below=1)
        check_flag("model.keep_rows", self.keep_rows)
        check_flag("inference.prune", self.prune)
        check_choice("inference.polya_gamma", self.polya_gamma, POLYA_GAMMA_METHODS)
        if priors_of(self.priors).separate_precisions and self.inference == "nuts":
            raise InputError(
                "The papers' priors are too vague for NUTS. Use model.priors=default, or inference=gibbs."
            )
        self._check_map_settings()

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        if self.inference == "map":
            return {**settings, **self._map_settings()}
        lengths = _LENGTHS[self.inference]
        return settings | {name: value for name, value in lengths.items() if settings[name] is None}

    def _sampler_settings(self) -> dict[str, Any]:
        settings = self._settings()
        own = ("acceptance",) if self.inference == "nuts" else ("polya_gamma", "prune")
        names = ("max_subrisks", "shape", "warmup", "draws", "thin", *own)
        return {"priors": priors_of(self.priors), **{name: settings[name] for name in names}}

    def _fit_and_draw(
        self, cohort: Cohort, key: PRNGKeyArray, design: Array, times: Array, entry: Array | None = None
    ) -> Replicate:
        """Each chain prunes on its own here, and rows are not merged."""
        if self.inference != "gibbs":
            raise InputError(f"{self.title} takes part in a study with inference=gibbs only.")
        settings = self._sampler_settings()
        draws = jax.vmap(lambda key: sample_chain(key, cohort, **settings))(
            jax.random.split(key, self.chains)
        )
        racing = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws.racing)
        result = curves(racing, design, times, entry)
        return Replicate(
            result, None, jnp.isfinite(draws.log_likelihood).all() & jnp.isfinite(result.cif).all()
        )

    def _fit(self, cohort: Cohort, key: PRNGKeyArray) -> Fit:
        if self.inference == "map":
            return self._fit_map(cohort, key)
        samples = self._sample(cohort, key)
        racing, events, log_likelihood = jax.tree.map(
            lambda leaf: leaf.reshape(self.chains * self.draws, *leaf.shape[2:]),
            (samples.racing, samples.events, samples.log_likelihood),
        )
        if not np.isfinite(log_likelihood).all():
            raise FitError(
                f"{self.title} reached values that are not finite. "
                "Try model.standardise=true, model.priors=default or precision=float64."
            )
        arrays = self._posterior_arrays(racing, events, log_likelihood, cohort)
        if self.keep_rows:
            arrays |= self._training_arrays(cohort)
        return Fit(arrays, draws=len(events), chains=self.chains, info=samples.info)

    def _sample(self, cohort: Cohort, key: PRNGKeyArray) -> Samples:
        if self.inference == "gibbs":
            return sample(key, cohort, chains=self.chains, **self._sampler_settings())
        from racing.nuts import sample_nuts  # blackjax is slow to import

        return sample_nuts(key, cohort, chains=self.chains, **self._sampler_settings())

    def _finish(self, fit: Fit, design: np.ndarray) -> None:
        super()._finish(fit, design)
        divergences = fit.info.get("divergences", 0)
        if not divergences:
            return
        remedy = f"Try inference.acceptance={1 - (1 - self.acceptance) / 5:.6g}, or inference=gibbs."
        message = f"{divergences:,} of {fit.draws:,} trajectories diverged, so NUTS may have missed part of"
        notify("divergences", f"{message} the posterior. {remedy}", divergences)
        if divergences > _MOST_DIVERGENT * fit.draws:
            self.diagnostics_.update(converged=False, remedy=self.diagnostics_["remedy"] or remedy)
