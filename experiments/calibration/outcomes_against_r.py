"""Default delegate racing, from the command line, against R on cohorts with incomplete outcomes.

abortion   delayed entry: cumulative incidences against the Aalen-Johansen estimates of survfit
bcdeter    interval censoring: the effect of treatment against the Weibull fit of survreg
pbcseq     time-varying covariates: the signs of the effects against the cause-specific models of coxph
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.common import data_file, parser, print_table

GROUPS = ("control", "exposed")


def fit(name: str, folder: Path, *overrides: str) -> pd.DataFrame:
    """Run the command, and give its table of parameters."""
    settings = [f"data.path='{data_file(f'{name}.csv')}'", f"output='{folder / name}'", *overrides]
    subprocess.run([sys.executable, "-m", "riskrace", *settings], check=True)
    return pd.read_csv(folder / name / "parameters.csv", index_col="name")


def abortion(reference: dict[str, Any], folder: Path, *overrides: str) -> pd.DataFrame:
    """Times are whole weeks, so R's estimate at a week holds all of that week, and is read half a week on.

    It knows of no risk before week 5, when hardly anyone had entered, so ours counts from there too.
    """
    pd.DataFrame({"group": GROUPS}).to_csv(folder / "groups.csv", index=False)
    weeks = reference["horizons"]
    times = f"predict.times={[week + 0.5 for week in weeks]}"
    subjects = f"predict.path='{folder / 'groups.csv'}'", "predict.landmark=5"
    fit("abortion", folder, "data.entry=entry", *subjects, times, *overrides)
    rows = []
    for line in pd.read_csv(folder / "abortion" / "predictions.csv").itertuples():
        theirs = reference["aalen_johansen"][GROUPS[line.row]][f"cause_{line.cause}"]
        cif, se = (theirs[key][weeks.index(int(line.time))] for key in ("cif", "se"))
        z = (line.cif - cif) / se if se else np.nan
        rows.append((GROUPS[line.row], line.cause, int(line.time), line.cif, line.lower, line.upper, cif, z))
    columns = ["group", "cause", "week", "racing", "lower", "upper", "R", "gap in R's standard errors"]
    return pd.DataFrame(rows, columns=columns).round(3)


def bcdeter(reference: dict[str, Any], folder: Path, *overrides: str) -> pd.DataFrame:
    """R's coefficient acts on log time. Over minus the scale, it is a log hazard ratio."""
    parameters = fit("bcdeter", folder, "data.time=left", "data.upper=right", *overrides)
    ours = parameters.loc["log_hazard_ratio[1, treatment=radiotherapy_chemotherapy]"]
    weibull, term = reference["weibull"], "treatmentradiotherapy_chemotherapy"
    mean, sd = -weibull["coef"][term] / weibull["scale"], weibull["se"][term] / weibull["scale"]
    rows = [("racing", *ours[["mean", "lower", "upper"]]), ("R", mean, mean - 1.96 * sd, mean + 1.96 * sd)]
    return pd.DataFrame(rows, columns=["fit", "log hazard ratio", "lower", "upper"])


def pbcseq(reference: dict[str, Any], folder: Path, *overrides: str) -> pd.DataFrame:
    """The two need not take logarithms of the same columns, so only the signs compare."""
    roles = "data.id=id", "data.entry=start", "data.time=stop"
    parameters = fit("pbcseq", folder, *roles, "data.covariates=[age,edema,bili,albumin,protime]", *overrides)
    rows = []
    for cause in (1, 2):
        cox = reference["cox"][f"cause_{cause}"]
        for term, coefficient in cox["coef"].items():
            column = term.removeprefix("log(").removesuffix(")")
            ours = parameters.filter(regex=rf"^log_hazard_ratio\[{cause}, (log\()?{column}\b", axis=0).iloc[0]
            feature = str(ours.name).split(", ")[1].removesuffix("]")
            rows.append((cause, feature, *ours[["mean", "lower", "upper"]], coefficient / cox["se"][term]))
    return pd.DataFrame(rows, columns=["cause", "covariate", "log hazard ratio", "lower", "upper", "R's z"])


COHORTS = {"abortion": abortion, "bcdeter": bcdeter, "pbcseq": pbcseq}


def main(argv: Sequence[str] | None = None) -> None:
    """Print one table for each cohort."""
    options = parser(__doc__)
    options.add_argument("--cohort", choices=COHORTS, help="use this cohort only")
    arguments = options.parse_args(argv)
    short = ("inference.warmup=50", "inference.draws=20", "inference.thin=1") if arguments.quick else ()
    reference = json.loads(data_file("reference.json").read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as folder:
        for name in [arguments.cohort] if arguments.cohort else COHORTS:
            print_table(COHORTS[name](reference[name], Path(folder), *short))


if __name__ == "__main__":
    main()
