"""Which sampler a cohort gets, and for how long it runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax

from hcrm.model.density import MOST_DISCOUNT
from hcrm.model.kernels import KERNELS
from hcrm.model.priors import Priors
from riskrace.cohort import Cohort
from riskrace.errors import InputError, check_choice, check_integer
from riskrace.sampling.lengths import Lengths, check_lengths

MOST_CAPACITY, _MOST_CELLS = 1024, 2048
#: Up to this many events, the marginal sampler converges sooner.
_MARGINAL_EVENTS = 500
#: The warm-up and the thinning. By default blocked chains are shorter, most of all those that can go on.
LENGTHS, _FIRST_BLOCKED, _PURE_BLOCKED = (500, 4), (200, 1), (250, 2)


@dataclass(frozen=True)
class Plan:
    """The structure of a model and the length of its chains.

    `capacity` is the marginal sampler's number of slots at first, and `cells` is for the blocked sampler.
    """

    kernel: str
    shared: bool
    capacity: int
    cells: int
    lengths: Lengths
    blocked: bool = False


@dataclass(frozen=True)
class Choices:
    """The settings of `hcrm.MixtureHazards` that decide a `Plan`, whatever the cohort."""

    settings: tuple[tuple[str, Any], ...]
    only_marginal: str | None
    independent: bool

    @classmethod
    def of(cls, settings: Mapping[str, Any], priors: Priors) -> "Choices":
        """Refuses wrong values. Traced priors are taken to suit either sampler."""
        check_choice("model.kernel", settings["kernel"], KERNELS)
        check_choice("model.coefficients", settings["coefficients"], ("per_cause", "shared"))
        check_choice("model.estimate", settings["estimate"], ("auto", "closed_form", "draws"))
        if settings["capacity"] is not None:
            check_integer("model.capacity", settings["capacity"], 2, MOST_CAPACITY)
        check_lengths(settings)
        check_choice("model.sampler", settings["sampler"], ("auto", "blocked", "marginal"))
        check_integer("model.cells", settings["cells"], 2, _MOST_CELLS)
        if settings["cells"] % 2:
            raise InputError(f"model.cells must be even, not {settings['cells']}.")
        leaf, root = (
            0 if isinstance(x, jax.core.Tracer) else float(x) for x in (priors.discount, priors.root_discount)
        )
        reasons = {
            "model.sampler=marginal": settings["sampler"] == "marginal",
            f"A discount above {MOST_DISCOUNT}": max(leaf, root * (root < 1)) > MOST_DISCOUNT,
            "model.estimate=closed_form": settings["estimate"] == "closed_form",
        }
        reason = next(filter(reasons.get, reasons), None)
        if reason and settings["sampler"] == "blocked":
            raise InputError(f"{reason} needs model.sampler=marginal.")
        names = "kernel", "coefficients", "estimate", "capacity", "sampler", "cells", *Lengths._fields
        return cls(tuple((name, settings[name]) for name in names), reason, root == 1)

    def check_outcomes(self, kinds: frozenset[str]) -> None:
        if self.only_marginal and kinds & {"interval", "unknown_time"}:
            raise InputError(
                f"{self.only_marginal} rules out interval-censored events and unknown times. Leave it out."
            )

    def plan(self, cohort: Cohort, events: int | None = None) -> Plan:
        """A trace cannot count its `events`, and goes by the rows."""
        self.check_outcomes(cohort.kinds)
        own, small = dict(self.settings), (cohort.n_rows if events is None else events) <= _MARGINAL_EVENTS
        blocked = not self.only_marginal and (own["sampler"] == "blocked" or cohort.hides_times or not small)
        first = LENGTHS if not blocked else _PURE_BLOCKED if events is None else _FIRST_BLOCKED
        capacity = own["capacity"] or (128 if self.independent else 64)
        capacity = max(
            capacity, (cohort.n_causes + 1) * self.independent
        )  # each cause starts with a location
        shared, lengths = own["coefficients"] == "shared", Lengths.of(own, LENGTHS, first)
        return Plan(own["kernel"], shared, capacity, own["cells"], lengths, blocked)

    def closed_form(self, features: int) -> bool:
        """Whether the estimate is the closed form, where the sampler gives one."""
        estimate = dict(self.settings)["estimate"]
        return estimate == "closed_form" or (estimate == "auto" and not features)
