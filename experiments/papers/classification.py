"""The classifier on the data of the WDR paper's appendix E (Zhang, Xu, Wang and Zhou, 2023).

The square (Figure 4) and a swiss roll (Figure 6) are drawn afresh from the paper's descriptions. Iris and
wine (Table 16) come with scikit-learn. As in the paper, each is split five times at random, with a fifth of
its rows for testing. The chains are shorter than by default, which is enough for predictions.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import load_iris, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from experiments.common import parser, print_table
from racing import DelegateRacingClassifier
from riskrace import Notice

#: Table 16: the mean error in percent and its spread over the five splits.
PAPER = {
    "iris": {"Gibbs": (4.00, 2.79), "2 layers": (2.67, 2.79), "logistic": (3.33, 3.33), "SVM": (4.00, 1.83)},
    "wine": {"Gibbs": (3.89, 3.17), "2 layers": (3.33, 3.04), "logistic": (3.89, 3.17), "SVM": (2.78, 1.47)},
}
VARIANTS: dict[str, dict[str, Any]] = {"Gibbs": {}, "2 layers": {"layers": 2}, "MAP": {"inference": "map"}}
_GAP = 0.08


def square(rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A square frame (class 1) around two rectangles (2 and 3), with a narrow gap between any two."""
    X = np.random.default_rng(seed).uniform(-1.5, 1.5, (2 * rows, 2))
    beyond = np.abs(X).max(axis=1) - 1
    clear = (beyond > _GAP) | ((beyond < -_GAP) & (np.abs(X[:, 0]) > _GAP))
    return X[clear][:rows], np.where(beyond > 0, 1, np.where(X[:, 0] < 0, 2, 3))[clear][:rows]


def swiss_roll(rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Two spirals of one and a quarter turns, wound into each other."""
    random = np.random.default_rng(seed)
    classes, angle = random.integers(1, 3, rows), np.pi * np.sqrt(random.uniform(0.25, 9, rows))
    arms = (2 * classes - 3)[:, None] * angle[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return arms + random.normal(0, 0.3, arms.shape), classes


def toy_table(cases: list[tuple[str, str]], rows: int, settings: dict[str, Any]) -> pd.DataFrame:
    """The errors on the training rows and on 2,000 new ones, and the subtypes of each class."""
    lines = []
    for name, variant in cases:
        draw = {"square": square, "swiss roll": swiss_roll}[name]
        model = DelegateRacingClassifier(**VARIANTS[variant], **settings).fit(*draw(rows, 0))
        errors = [100 * (1 - model.score(*draw(*sample))) for sample in ((rows, 0), (2000, 1))]
        found = ", ".join(map(str, model.subtypes().groupby("class").size()))
        lines.append((name, variant, *errors, found))
    columns = ["data", "model", "training error, %", "test error, %", "subtypes"]
    return pd.DataFrame(lines, columns=columns)


def error_table(names: list[str], variants: list[str], splits: int, settings: dict[str, Any]) -> pd.DataFrame:
    """Test errors in percent beside the paper's. The peers are tuned by cross-validation in each split."""
    models = {name: DelegateRacingClassifier(**VARIANTS[name], **settings) for name in variants}
    grids = {
        "logistic": (LogisticRegression(max_iter=2000), {"C": np.logspace(-2, 3, 6)}),
        "SVM": (SVC(), {"C": np.logspace(-1, 2, 4), "gamma": np.logspace(-3, 0, 4)}),
    }
    peers = {name: make_pipeline(StandardScaler(), GridSearchCV(*grid, cv=3)) for name, grid in grids.items()}
    lines = []
    for name in names:
        X, y = {"iris": load_iris, "wine": load_wine}[name](return_X_y=True)
        for variant, model in (models | peers).items():
            partitions = ShuffleSplit(splits, test_size=0.2, random_state=0)
            errors = 100 * (1 - cross_val_score(model, X, y, cv=partitions, error_score="raise"))
            paper = "{:.2f} ± {:.2f}".format(*PAPER[name][variant]) if variant in PAPER[name] else ""
            lines.append((name, variant, f"{errors.mean():.2f} ± {errors.std(ddof=1):.2f}", paper))
    return pd.DataFrame(lines, columns=["data", "model", "test error, %", "Table 16"])


def main(argv: list[str] | None = None) -> None:
    """Print the table of iris and wine, and that of the toy data. The quick run has only iris."""
    quick = parser(__doc__).parse_args(argv).quick
    settings = {"chains": 2, "draws": 100} | (
        {"warmup": 100, "thin": 1} if quick else {"warmup": 400, "thin": 4}
    )
    cases = [("square", "Gibbs"), ("square", "MAP"), ("swiss roll", "Gibbs"), ("swiss roll", "2 layers")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)
        if quick:
            print_table(error_table(["iris"], ["Gibbs"], 2, settings))
        else:
            print_table(error_table(list(PAPER), ["Gibbs", "2 layers"], 5, settings))
            print_table(toy_table(cases, 500, settings))


if __name__ == "__main__":
    main()
