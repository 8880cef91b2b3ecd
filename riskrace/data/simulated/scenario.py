"""A scenario: the recipe of a simulated cohort, read from a config."""

import dataclasses
import json
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from riskrace.cohort import UNKNOWN_CAUSE, Cohort
from riskrace.curves import Curves, check_times
from riskrace.data.limits import CAUSES, COLUMNS, TABLE_CELLS
from riskrace.data.simulated.follow_up import FollowUp, History
from riskrace.data.simulated.formulas import called, evaluate, function_at, key_from, random_functions
from riskrace.data.simulated.laws import LAWS, Given, Mixture, race_curves
from riskrace.errors import InputError, check_choice, check_integer
from riskrace.runtime.devices import compute, make_key
from riskrace.runtime.files import plain
from riskrace.runtime.packaged import group_options, merged_option

_KEY = "data.scenario"
#: Sets the variates of a data set apart from those of a fit with the same seed.
_STREAM = 1 << 31
_RESERVED = ("row", "time", "event", "entry", "upper", "id")


class Scenario:
    """Covariates, a latent time for each cause, and how subjects are watched. The earliest time is seen.

    Parameters
    ----------
    causes : list of dict
        For each cause a ``law`` whose parameters are numbers or formulas, a ``mixture`` of laws, or a JAX
        function ``(time, named) -> cumulative hazard``. ``named`` is a dict of the covariates and values.
    covariates : dict, optional
        Formulas that draw the covariates, by name, or JAX functions ``(key, named) -> value``.
    values : dict, optional
        Named numbers, lists and formulas, for the causes to use.
    follow_up : dict, optional
        Entry, updates of the covariates, censoring, and what is not recorded.
    times : list of float, optional
        The horizons at which a study scores a fit.

    Attributes
    ----------
    columns : tuple of str
        The names of the covariates.

    Examples
    --------
    >>> scenario = Scenario([{"law": "weibull", "rate": 1.0}, {"law": "weibull", "rate": 3.0}])
    >>> scenario.true_cumulative_incidence(None, [20]).round(2).ravel().tolist()
    [0.0, 0.25, 0.75]
    """

    def __init__(
        self,
        causes: Sequence[Mapping[str, Any] | Callable[..., Any]],
        covariates: Mapping[str, Any] | None = None,
        values: Mapping[str, Any] | None = None,
        follow_up: Mapping[str, Any] | None = None,
        times: Sequence[float] | None = None,
    ) -> None:
        self._causes = plain(causes)
        if not isinstance(self._causes, list) or not self._causes:
            raise InputError(f"{_KEY}.causes must be a list such as [{{law: weibull, rate: 1}}].")
        CAUSES.check(len(self._causes), f"{_KEY}.causes")
        self._causes = [_imported(f"{_KEY}.causes[{j}]", one) for j, one in enumerate(self._causes)]
        self._covariates = {
            name: _imported(f"{_KEY}.covariates.{name}", one)
            for name, one in _section(f"{_KEY}.covariates", covariates).items()
        }
        self._values = _section(f"{_KEY}.values", values)
        self._watch_with(len(self._causes), follow_up, times)
        self._recipe = json.dumps([self._causes, self._covariates, self._values], default=repr)
        self._recipe += f", {self.observation}"
        self.spelt_out = not any(map(callable, [*self._causes, *self._covariates.values()]))
        with compute("cpu", "float64"):
            counts: list[int] = []

            def tally(count: int) -> Array:
                counts.append(count)
                COLUMNS.check(sum(counts), "The scenario")
                return jnp.zeros(count)

            shapes = jax.eval_shape(lambda: self._draw_covariates(tally))
            self.n_variates = sum(counts) + 2 * self.n_causes
            self._shapes = dict(zip(self._covariates, (one.shape for one in shapes), strict=True))
            self.columns = _column_names(self._shapes)
            jax.eval_shape(lambda row: len(self._laws(row)), np.zeros(len(self.columns)))

    def _watch_with(self, n_causes: int, follow_up: Mapping[str, Any] | None, times: Any) -> None:
        keys = [one.name for one in dataclasses.fields(FollowUp)]
        self.observation = FollowUp(**_section(f"{_KEY}.follow_up", follow_up, keys))
        self.times = None if times is None else check_times(times, f"{_KEY}.times")
        self.n_causes = n_causes
        self.kinds = self.observation.kinds - ({"unknown_cause"} if n_causes == 1 else set())

    @classmethod
    def from_config(cls, section: Any) -> "Scenario":
        """The scenario of a config's ``data.scenario``."""
        settings = _section(_KEY, section, ("causes", "covariates", "values", "follow_up", "times"))
        return cls(settings.pop("causes", ()), **settings)

    def __repr__(self) -> str:
        return f"Scenario({self._recipe})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self._recipe == other._recipe

    def __hash__(self) -> int:
        return hash(self._recipe)

    def simulate(self, rows: int, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The covariates ``X`` and outcomes ``y`` of `rows` subjects. More rows add to the same subjects.

        With updates of the covariates, a subject has a row for each period and ``y`` has ``id``.
        """
        check_integer("data.rows", rows, 1)
        check_integer("data.seed", seed, 0, 2**31 - 1)
        periods = len(self.observation.updates) + 1
        TABLE_CELLS.check(rows * periods * (len(self.columns) + 2), f"data.rows={rows}")
        step = 2048 if rows <= 32_768 else 32_768
        with compute("cpu", "float64"):
            key = make_key(seed)
            blocks = [
                jax.device_get(_watch(self, key, np.arange(top, top + step))) for top in range(0, rows, step)
            ]
        whole = jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *blocks)
        del blocks
        if not (np.isfinite(whole.time).all() and np.isfinite(whole.design).all()):
            raise InputError(
                f"{_KEY} gives times or covariates that are not finite. Check that every rate, shape, sd and "
                "weight is positive for all covariates, or set follow_up.end."
            )
        design, entry, time, upper, cause, _ = (part[whole.reached] for part in whole)
        cause = np.abs(cause) if self.n_causes == 1 else cause
        y = {
            "time": np.where((cause > 0) & np.isinf(upper), np.nan, time),
            "event": np.where(cause == UNKNOWN_CAUSE, np.nan, cause)
            if "unknown_cause" in self.kinds
            else cause,
        }
        if self.kinds & {"delayed_entry", "time_varying"}:
            y["entry"] = entry
        if "interval" in self.kinds:
            y["upper"] = np.where(np.isfinite(upper) & (upper > time), upper, np.nan)
        if "time_varying" in self.kinds:
            y["id"] = np.nonzero(whole.reached)[0]
        return pd.DataFrame(design, columns=list(self.columns), copy=False), pd.DataFrame(y)

    def true_cumulative_incidence(self, X: Any, times: Any = None, *, start: Any = 0.0) -> np.ndarray:
        """The truth behind ``predict_cumulative_incidence``, with axes (rows, 1 + causes, times).

        The covariates stay as they are in `X`, and each subject is event-free at `start`: one time, or one
        for each row. `times` defaults to the scenario's own.
        """
        times = check_times(self.times if times is None else times)
        design, start = self.as_design(X), check_times(start, "start")
        if len(start) not in (1, len(design)):
            raise InputError(f"start must be one time, or one for each of the {len(design):,} rows.")
        start = np.broadcast_to(start, len(design))
        result = np.empty((len(design), 1 + self.n_causes, len(times)))
        with compute("cpu", "float64"):
            step = 1 if len(design) == 1 else 256
            for top in range(0, len(design), step):
                rows = np.minimum(np.arange(top, top + step), len(design) - 1)
                curves = jax.device_get(self.curves(design[rows], times, start[rows]))
                result[rows, 0], result[rows, 1:] = curves.survival[0], curves.cif[0]
        return result

    def draw(self, key: PRNGKeyArray, rows: int) -> Cohort:
        """`simulate` as a pure function. A period that its subject does not reach has weight 0."""
        whole = _watch(self, key, jnp.arange(rows))
        total = whole.reached.size
        design, entry, time, upper, cause, reached = (part.reshape(total, *part.shape[2:]) for part in whole)
        return Cohort(
            design=jnp.where(reached[:, None], design, 0),
            entry=jnp.where(reached, entry, 0),
            time=jnp.where(reached, time, 1),
            upper=jnp.where(reached, upper, jnp.inf),
            cause=jnp.where(reached, jnp.abs(cause) if self.n_causes == 1 else cause, 0),
            weight=reached.astype(time.dtype),
            subject=jnp.repeat(jnp.arange(rows, dtype=jnp.int32), total // rows),
            n_causes=self.n_causes,
            kinds=self.kinds,
        )

    def curves(
        self, design: Float[ArrayLike, "rows features"], times: Float[ArrayLike, " times"], start: Any = 0.0
    ) -> Curves:
        """The true survival, cumulative incidences and hazards as a pure function, as a single draw."""
        return _curves(self, design, times, jnp.full(jnp.shape(design)[0], start, float))

    def as_design(self, X: Any) -> np.ndarray:
        if isinstance(X, pd.DataFrame) and set(self.columns) <= set(X.columns):
            X = X[list(self.columns)]
        elif isinstance(X, pd.DataFrame):
            X = np.empty(0)
        try:
            design = np.empty((1, 0)) if X is None else np.asarray(X, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"The covariates of a scenario are numbers: {error}.") from None
        if design.shape[1:] != (len(self.columns),):
            raise InputError(f"X must have the scenario's covariates: {', '.join(self.columns) or 'none'}.")
        return design

    def _draw_covariates(self, take: Callable[[int], Array]) -> list[Array]:
        drawn: dict[str, Array] = {}
        for name, formula in self._covariates.items():
            key = f"{_KEY}.covariates.{name}"
            if callable(formula):
                drawn[name] = called(key, formula, key_from(take(2)), dict(drawn))
            else:
                drawn[name] = evaluate(key, formula, random_functions(take) | drawn)
        return list(drawn.values())

    def subject(self, variates: Array) -> tuple[Array, list[Mixture], Array]:
        """Covariates, the laws that they imply, and the variates left over, two for each cause."""

        def take(count: int) -> Array:
            nonlocal variates
            taken, variates = variates[:count], variates[count:]
            return taken

        row = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, self._draw_covariates(take))])
        return row, self._laws(row), variates.reshape(-1, 2)

    def _laws(self, row: Float[Array, " features"]) -> list[Mixture]:
        names, place = {"x": row, **dict(zip(self.columns, row, strict=True))}, 0
        for name, shape in self._shapes.items():
            size = int(np.prod(shape))
            names[name], place = row[place : place + size].reshape(shape), place + size
        for name, formula in self._values.items():
            names[name] = evaluate(f"{_KEY}.values.{name}", formula, names)
        return [_cause(f"{_KEY}.causes[{j}]", cause, names) for j, cause in enumerate(self._causes)]


def load_scenario(name: str, **changes: Any) -> Scenario:
    """The scenario of ``data=name``. `changes` are merged into it, as in ``follow_up={"end": 1.0}``."""
    check_choice("data", name, group_options("data"))
    section = merged_option("data", name).get("scenario")
    if section is None:
        raise InputError(f"{name} is a real cohort, not a simulated one.")
    for key, change in changes.items():
        section[key] = {**(section.get(key) or {}), **change} if isinstance(change, Mapping) else change
    return Scenario.from_config(section)


@partial(jax.jit, static_argnums=0)
def _watch(scenario: Scenario, key: PRNGKeyArray, subjects: Array) -> History:
    def one(subject: Array) -> History:
        own = jax.random.fold_in(key, subject.astype(jnp.uint32) + np.uint32(_STREAM))
        return scenario.observation.watch(own, scenario.n_variates, scenario.subject)

    return jax.vmap(one)(subjects)


@partial(jax.jit, static_argnums=0)
def _curves(scenario: Scenario, design: Array, times: Array, start: Array) -> Curves:
    parts = jax.vmap(lambda row, start: race_curves(scenario._laws(row), times, start))(design, start)  # noqa: SLF001
    return Curves(*(part[None] for part in parts))


def _section(key: str, section: Any, allowed: Collection[str] | None = None) -> dict[str, Any]:
    """The entries of a mapping that are not empty."""
    if not isinstance(section, Mapping | None):
        raise InputError(f"{key} must hold keys and values, not {section!r}.")
    entries = {str(name): value for name, value in plain(dict(section or {})).items() if value is not None}
    for name in entries if allowed is not None else ():
        check_choice(f"A key of {key}", name, allowed or ())
    return entries


def _imported(key: str, entry: Any) -> Any:
    """The function that ``{function: file.py:name}`` stands for, or any other entry as it is."""
    if isinstance(entry, dict) and "function" in entry:
        return function_at(key, _section(key, entry, ["function"]).get("function"))
    return entry


def _column_names(shapes: Mapping[str, tuple[int, ...]]) -> tuple[str, ...]:
    columns: list[str] = []
    for name, shape in shapes.items():
        columns += [f"{name}{number + 1}" for number in range(int(np.prod(shape)))] if shape else [name]
    for name in columns:
        if name in _RESERVED or columns.count(name) > 1:
            raise InputError(f"{_KEY}.covariates: the name '{name}' is taken. Choose another.")
    return tuple(columns)


def _cause(key: str, cause: Any, names: Mapping[str, Any]) -> Mixture:
    """A cause's law at the covariates in `names`. A parameter out of its range becomes NaN."""
    if callable(cause):
        function = lambda time: called(key, cause, time, dict(names))  # noqa: E731
        if jax.eval_shape(function, jnp.ones(())).shape:
            raise InputError(f"{key} must give one number for a subject and a time.")
        return Mixture([jnp.ones(())], [Given(function)])
    parts = [cause]
    if "mixture" in _section(key, cause):
        parts = _section(key, cause, ["mixture"])["mixture"]
        if not isinstance(parts, list) or not parts:
            raise InputError(f"{key}.mixture must be a list of laws, each with a weight.")
    weights, laws = [], []
    for part in parts:
        check_choice(f"{key}.law", _section(key, part).get("law"), LAWS)
        law = LAWS[part["law"]]
        formulas = {
            "weight": 1,
            **law._field_defaults,
            **_section(key, part, ("law", "weight", *law._fields)),
        }
        numbers = {}
        for name in ("weight", *law._fields):
            if name not in formulas:
                raise InputError(f"{key} needs a value for '{name}'.")
            value = evaluate(f"{key}.{name}", formulas[name], names)
            if value.shape not in ((), (1,)):
                raise InputError(f"{key}.{name} must be one number for a subject, not {value.size}.")
            numbers[name] = (value if name == "mean" else jnp.where(value >= 0, value, jnp.nan)).reshape(())
        weights.append(numbers.pop("weight"))
        laws.append(law(**numbers))
    return Mixture(weights, laws)
