"""What the tables of the two racing papers share: training and test sets, methods, and the Brier score."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments import peers
from experiments.common import data_file, parser, print_table
from experiments.peers import Risks
from riskrace.data.simulated import Scenario
from riskrace.estimator.registry import build_model
from riskrace.notices import collect_notices
from riskrace.runtime.files import atomic_write
from riskrace.runtime.fingerprint import fingerprint

#: The names of the methods on the command line, and in the tables.
METHODS = {
    "paper_settings": "ours, paper's settings",
    "defaults": "ours, defaults",
    "cox": "cause-specific Cox",
    "fine_gray": "Fine-Gray",
    "forest": "comprisk forest",
    "boost": "SurvivalBoost",
    "truth": "true probabilities",
}
#: Covariates act as they do in the papers.
PAPERS_FORM = {"proportional": False, "smooth": False}
_PAPER_SETTINGS = {"max_subrisks": 10, "priors": "paper", "plateau": False, "standardise": False}
_PLAIN_PEERS = {"fine_gray": peers.fine_gray, "forest": peers.forest, "boost": peers.survival_boost}


@dataclass(frozen=True)
class Split:
    """A training set, a test set and its horizons. A test subject's rows follow one another in time."""

    X: pd.DataFrame
    y: pd.DataFrame
    new_X: pd.DataFrame
    new_y: pd.DataFrame
    times: np.ndarray
    scenario: Scenario | None = None

    @classmethod
    def simulated(cls, scenario: Scenario, train: int, test: int, replicate: int) -> "Split":
        """Two new cohorts with these numbers of subjects."""
        assert scenario.times is not None
        cohorts = scenario.simulate(train, 2 * replicate), scenario.simulate(test, 2 * replicate + 1)
        return cls(*cohorts[0], *cohorts[1], scenario.times, scenario)

    @classmethod
    def partition(
        cls, table: pd.DataFrame, times: Any, parts: int, replicate: int, scenario: Scenario | None = None
    ) -> "Split":
        """Hold out a random part of a table. Every `parts` replicates test each row once."""
        held = np.random.default_rng(replicate // parts).permutation(len(table)) % parts == replicate % parts
        X, y = table.drop(columns=["time", "event"]), table[["time", "event"]]
        return cls(X[~held], y[~held], X[held], y[held], np.asarray(times, float), scenario)

    @property
    def subject(self) -> np.ndarray:
        """The number of each test row's subject."""
        return pd.factorize(self.new_y["id"])[0] if "id" in self.new_y else np.arange(len(self.new_y))

    @property
    def entry(self) -> np.ndarray:
        """When each test row starts."""
        return self.new_y["entry"].to_numpy() if "entry" in self.new_y else np.zeros(len(self.new_y))

    @property
    def last(self) -> np.ndarray:
        """Whether each test row is its subject's last."""
        return np.append(np.diff(self.subject) != 0, True)

    def squared_errors(self, risks: Risks) -> np.ndarray:
        """The terms of the papers' Brier score, which has no weights. Axes are (subjects, causes, times)."""
        time, event = (self.new_y[name].to_numpy()[self.last, None, None] for name in ("time", "event"))
        return (((time <= self.times) & (event == np.arange(1, risks.shape[1])[:, None])) - risks[:, 1:]) ** 2

    def concordance(self, risks: Risks, died: bool) -> np.ndarray:
        """The LDR paper's C-index, with axes (causes, times). It may count only those who `died`."""
        kept = (self.new_y["event"] > 0).to_numpy() | (not died)
        time, event, risks = (
            self.new_y["time"].to_numpy()[kept],
            self.new_y["event"].to_numpy()[kept],
            risks[kept],
        )
        found = []
        for j in range(1, risks.shape[1]):
            first, second = np.nonzero((event == j)[:, None] & ((time[:, None] < time) | (event != j)))
            found.append((np.sign(risks[first, j] - risks[second, j]).mean(axis=0) + 1) / 2)
        return np.array(found)

    def along_paths(self, from_entry: Callable[[np.ndarray], Risks]) -> Risks:
        """Chain the curves of each subject's rows, each from its own entry. The last row goes on for ever."""
        grid = np.unique([*self.times, *self.entry])
        stop = np.where(self.last, np.inf, np.roll(self.entry, -1))
        columns = np.searchsorted(grid, np.clip(self.times, self.entry[:, None], stop[:, None]))
        pieces = np.take_along_axis(from_entry(grid), columns[:, None], axis=2)
        risks = np.zeros((self.last.sum(), *pieces.shape[1:]))
        risks[:, 0] = 1
        for subject, piece in zip(self.subject, pieces, strict=True):
            risks[subject, 1:] += risks[subject, 0] * piece[1:]
            risks[subject, 0] *= piece[0]
        return risks

    def at_horizons(self, of_rows: Risks) -> Risks:
        """For each subject and horizon, the prediction of the row in force then."""
        first = np.flatnonzero(np.roll(self.last, 1))
        later = np.add.reduceat(self.entry[:, None] < self.times, first, axis=0, dtype=int)
        return np.take_along_axis(of_rows, (first[:, None] + np.maximum(later - 1, 0))[:, None], axis=0)


def parse(
    description: str | None, parts: Sequence[str], sets: int, argv: Sequence[str] | None
) -> argparse.Namespace:
    """The command line of both papers' tables."""
    arguments = parser(description)
    arguments.add_argument(
        "--part", nargs="+", choices=parts, help="by default all; --quick leaves out gap and dlbcl"
    )
    arguments.add_argument(
        "--data", nargs="+", type=int, choices=range(1, sets + 1), help="the synthetic sets to run"
    )
    arguments.add_argument(
        "--methods",
        nargs="+",
        choices=list(METHODS),
        help="by default all but defaults; --quick has no peers",
    )
    arguments.add_argument("--replicates", type=int, help="training and test sets (the papers take 20)")
    arguments.add_argument("--sweeps", type=int, default=3000, help="of one chain, half of them warm-up")
    arguments.add_argument(
        "--cache", type=Path, help="keep finished predictions in this folder, and reuse them"
    )
    options = arguments.parse_args(argv)
    if options.quick:
        options.part = options.part or [part for part in parts if part not in ("gap", "dlbcl")]
        options.methods = options.methods or ["paper_settings", "truth"]
        options.data, options.replicates, options.sweeps = options.data or [1], options.replicates or 2, 200
    options.part = options.part or list(parts)
    options.methods = options.methods or [method for method in METHODS if method != "defaults"]
    options.data = options.data or range(1, sets + 1)
    return options


def predictions(model: str, splits: Sequence[Split], options: Any) -> dict[str, list[Risks]]:
    """Each method's risks, for every split."""
    return {
        METHODS[method]: [
            _cached(_predictor(method, model, options.sweeps), split, options.cache) for split in splits
        ]
        for method in options.methods
        if method != "truth" or splits[0].scenario is not None
    }


def squared_errors(splits: Sequence[Split], risks: Mapping[str, list[Risks]]) -> dict[str, list[np.ndarray]]:
    """Each method's `Split.squared_errors`, for every split."""
    return {method: list(map(Split.squared_errors, splits, own)) for method, own in risks.items()}


def print_concordance(
    title: str, splits: Sequence[Split], risks: Mapping[str, list[Risks]], *, died: bool = False
) -> None:
    """Each method's C-index for each cause, as a mean over horizons and splits."""
    means = {
        method: np.mean(
            [split.concordance(one, died) for split, one in zip(splits, own, strict=True)], axis=(0, 2)
        )
        for method, own in risks.items()
    }
    print_table(pd.DataFrame(means).rename(lambda j: f"cause {j + 1}").T.rename_axis(f"C-index, {title}"))


def print_scores(
    titles: Sequence[str], times: Any, errors: Mapping[str, list[np.ndarray]], paper: Mapping[str, Any]
) -> None:
    """A table for each cause: the paper's figures, in thousandths, then each method's mean Brier score."""
    scores = {f"{name}, published": np.array(figures) / 1000 for name, figures in paper.items()}
    scores |= {method: np.concatenate(terms).mean(axis=0) for method, terms in errors.items()}
    for cause, title in enumerate(titles):
        rows = {name: [*values[cause], values[cause].mean()] for name, values in scores.items()}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=[*(f"{t:g}" for t in times), "mean"])
        print_table(table.map("{:.3f}".format).rename_axis(title))


def print_dlbcl(
    model: str, tables: Sequence[str], times: Any, paper: Mapping[str, Any], options: Any
) -> None:
    """The lymphoma tables, from seven genes. The five patients whose subgroup is unknown are left out."""
    table = pd.read_csv(data_file("dlbcl.csv")).dropna(subset="event").astype({"event": int})
    table = table.drop(columns=["status", "subgroup", "gene_33014"])
    splits = [Split.partition(table, times, 6, k) for k in range(options.replicates or 6)]
    errors = squared_errors(splits, risks := predictions(model, splits, options))
    titles = [f"{name}: {cause}" for name, cause in zip(tables, ("ABC", "GCB", "T3"), strict=True)]
    deaths = {
        method: [terms[split.new_y["event"] > 0] for terms, split in zip(parts, splits, strict=True)]
        for method, parts in errors.items()
    }
    print_scores([f"{title}, those who died" for title in titles], times, deaths, paper)
    print_scores([f"{title}, all patients" for title in titles], times, errors, {})
    print_concordance("those who died", splits, risks, died=True)


def _predictor(method: str, model: str, sweeps: int) -> Callable[[Split], Risks]:
    if method in _PLAIN_PEERS:
        return partial(_rows_as_subjects, _PLAIN_PEERS[method])
    if method in ("cox", "truth"):
        return _cox if method == "cox" else _truth
    settings: dict[str, Any] = {
        "chains": 1,
        "warmup": sweeps // 2,
        "draws": 100,
        "thin": max(sweeps // 200, 1),
    }
    settings |= PAPERS_FORM if model in ("wdr", "ldr") else {}
    if method == "paper_settings":
        settings |= _PAPER_SETTINGS | ({"shape": "shared"} if model == "wdr" else {})
    return partial(_racing, model, settings)


def _racing(name: str, settings: dict[str, Any], split: Split) -> Risks:
    model = build_model(name, **settings).fit(split.X, split.y)
    return model.predict_cumulative_incidence(split.new_X, split.times, periods=split.new_y, landmark="entry")


def _cox(split: Split) -> Risks:
    return split.along_paths(
        partial(peers.cause_specific_cox, split.X, split.y, split.new_X, start=split.entry)
    )


def _truth(split: Split) -> Risks:
    assert split.scenario is not None
    return split.along_paths(
        partial(split.scenario.true_cumulative_incidence, split.new_X, start=split.entry)
    )


def _rows_as_subjects(peer: Callable[..., Risks], split: Split) -> Risks:
    """As the WDR paper does for methods without delayed entry, take each row for a subject seen from 0."""
    return split.at_horizons(peer(split.X, split.y, split.new_X, split.times))


def _cached(predict: Callable[[Split], Risks], split: Split, folder: Path | None) -> Risks:
    data = [part.to_numpy(float).round(9) for part in (split.X, split.y, split.new_X, split.new_y)]
    file = folder and folder / f"{fingerprint(predict, data, split.times)}.npy"
    if file and file.is_file():
        return np.load(file)
    with collect_notices():
        risks = predict(split)
    if file:
        with atomic_write(file) as stream:
            np.save(stream, risks)
    return risks
