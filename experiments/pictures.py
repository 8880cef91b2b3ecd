"""Remake the pictures in docs/images. The one of the report needs `chromium` on the PATH."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import riskrace
from experiments.common import parser
from racing import DelegateRacing
from riskrace.baselines import CauseSpecificCox, aalen_johansen
from riskrace.data import load_dataset
from riskrace.notices import collect_notices
from riskrace.report import plot_effects, plot_incidence
from riskrace.report.plots import draw_band

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


@contextmanager
def picture(path: Path, panels: int = 2) -> Iterator[Any]:
    figure = Figure(figsize=(4.4 * panels, 3.2), layout="constrained")
    yield figure.subplots(1, panels)
    figure.savefig(path, dpi=110)


def tutorial(folder: Path, chains: dict[str, Any]) -> None:
    X, y = load_dataset("mgus2")
    X, years = X[["age", "sex", "hgb", "creat", "mspike"]], np.linspace(0, 25, 101)
    y = y.assign(time=y["time"] / 12)
    with picture(folder / "competing.png", 1) as ax:
        alone = aalen_johansen(y.assign(event=(y["event"] == 1).astype(int)), years)[1]
        ax.step(years, 100 * alone, "--", where="post", label="deaths taken as censoring")
        ax.step(years, 100 * aalen_johansen(y, years)[1], where="post", label="deaths competing")
        ax.set(xlabel="Years", ylabel="Risk of progression, %")
        ax.legend(frameon=False)
    y["event"] = y["event"].map({0: "alive", 1: "progression", 2: "death"})
    ages = [55, 80]
    patients = pd.DataFrame({"age": ages, "sex": "female", "hgb": 13.5, "creat": 1.0, "mspike": 2.0})
    curves = DelegateRacing(censored="alive", **chains).fit(X, y).predict_curves(patients, years[:81])
    curves["group"] = [f"aged {ages[row]}" for row in curves["row"]]
    with picture(folder / "patients.png") as axes:
        for ax, cause in zip(axes, ("progression", "death"), strict=True):
            plot_incidence(curves, cause, unit="years", ax=ax)


def beyond_cox(folder: Path, chains: dict[str, Any]) -> None:
    X, y = load_dataset("mgus2")
    y = y.assign(time=y["time"] / 12)
    ratios = DelegateRacing(**chains).fit(X, y).hazard_ratios(X).query("cause == 2")
    cox = CauseSpecificCox().fit(X, y).effects(X).query("cause == 2 and measure == 'hazard_ratio'")
    age, blood = cox.set_index("term").loc[["age", "hgb"], "estimate"]
    ages = ratios.query("term == 'age: 79 vs 63' and along == 'time'")
    levels = ratios.query("covariate == 'hgb' and along == 'value'")
    when, median = levels["time"].iloc[0], X["hgb"].median()
    panels = [
        (ages, "time", age ** np.full(len(ages), 79 - 63), "Aged 79 against 63", "Years since diagnosis"),
        (
            levels,
            "value",
            blood ** (levels["value"] - median),
            f"Against the median, at {when:.0f} years",
            "Haemoglobin, g/dL",
        ),
    ]
    with picture(folder / "beyond_cox.png") as axes:
        for ax, (lines, along, linear, title, label) in zip(axes, panels, strict=True):
            estimate, lower, upper = lines[["estimate", "lower", "upper"]].to_numpy().T
            draw_band(ax, lines[along], estimate, lower, upper, "#0072b2", "riskrace, 95% band")
            ax.plot(lines[along], linear, "k--", linewidth=1.2, label="Cox")
            ax.set(title=title, xlabel=label, ylabel="Hazard ratio of death")
            ax.spines[["top", "right"]].set_visible(False)
        axes[1].legend(frameon=False)


def analysis(folder: Path, scratch: Path) -> None:
    settings = {"model": "cox", "data": "melanoma", "data.group": "ulcer", "predict.times": [5, 10]}
    result = riskrace.run({**settings, "output": scratch / "cox"})
    with picture(folder / "effects.png") as (left, right):
        plot_effects(result.tables["effects"], 1, "hazard_ratio", ax=left)
        plot_effects(result.tables["effects"], 1, "risk_difference", 5, unit="years", ax=right)


def report(folder: Path, scratch: Path, chains: dict[str, Any]) -> None:
    if not (browser := shutil.which("chromium")):
        raise SystemExit("The picture of the report needs chromium.")
    result = riskrace.run({"inference": chains, "predict.times": [2, 5], "output": scratch / "wdr"})
    flags = ["--headless", "--hide-scrollbars", "--disable-background-networking", "--window-size=960,1120"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={scratch / 'browser'}", f"--screenshot={folder / 'report.png'}"]
    subprocess.run(
        [browser, *flags, (result.output / "report.html").as_uri()], check=True, capture_output=True
    )


def main(argv: list[str] | None = None) -> None:
    """With --quick, the pictures are thrown away."""
    quick = parser(__doc__).parse_args(argv).quick
    with tempfile.TemporaryDirectory() as name, collect_notices():
        folder, chains = (Path(name), {"warmup": 40, "draws": 20, "thin": 1}) if quick else (IMAGES, {})
        tutorial(folder, chains)
        beyond_cox(folder, chains)
        analysis(folder, Path(name))
        report(folder, Path(name), chains)


if __name__ == "__main__":
    main()
