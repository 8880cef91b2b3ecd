"""A sweep's folder: that it holds one sweep only, and its ``sweep.csv``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from riskrace.config.identity import run_identity
from riskrace.config.overrides import parse_override
from riskrace.errors import FitError, InputError
from riskrace.runtime.tables import write_csv
from riskrace.tasks.output import SUMMARY, finished_run

#: The tables that hold scores, each with the column that names them.
_SCORES = {"metrics.csv": "metric", "validation.csv": "metric", "scores.csv": "measure"}


def check_folder(root: Path, configs: Sequence[Mapping[str, Any]]) -> None:
    """Refuse a folder with a finished run that these jobs would neither find again nor replace."""
    identities = list(map(run_identity, configs))
    for folder in sorted(file.parent for file in root.glob(f"*/**/{SUMMARY}")) if configs else ():
        number = int(folder.name) if folder.parent == root and folder.name.isdecimal() else None
        own = identities if number is None else identities[number : number + 1]
        replaced = number is not None and bool(own) and configs[number]["overwrite"]
        if (earlier := finished_run(folder)) and earlier.get("identity") not in own and not replaced:
            remedy = ", or overwrite=true to replace it" * (number is not None and bool(own))
            raise InputError(
                f"{folder} holds a run of another sweep, or one that is not known to have these settings and "
                f"these data. Give another output{remedy}."
            )


def describe(number: int, overrides: Sequence[str], folder: Path, error: Exception | None) -> dict[str, Any]:
    """A job's row. A score is the mean over causes and times."""
    row = {"job": number, "overrides": " ".join(overrides)} | dict(
        one[:2] for one in map(parse_override, overrides)
    )
    row |= {"output": str(folder), "status": "finished", "error": None}
    if error:
        return row | {"status": "refused" if isinstance(error, InputError) else "failed", "error": str(error)}
    summary = finished_run(folder)
    diagnostics = summary.get("diagnostics", {})
    row |= {"seconds": summary.get("timings", {}).get("total")}
    row |= {name: diagnostics[name] for name in ("converged", "max_rhat", "min_ess") if name in diagnostics}
    row |= {name: value for name, value in diagnostics.get("model", {}).items() if name in ("aic", "bic")}
    for file in _SCORES.keys() & summary.get("files", ()):
        table = pd.read_csv(folder / file)
        means = table.groupby(
            [name for name in ("model", "kind", _SCORES[file]) if name in table], sort=False
        )["value"].mean()
        row |= {".".join(names) if isinstance(names, tuple) else names: mean for names, mean in means.items()}
    return row


def write_rows(root: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Write ``sweep.csv``, and then own up to the jobs that did not finish."""
    write_csv(root / "sweep.csv", table := pd.DataFrame(rows))
    print(f"Wrote {root / 'sweep.csv'}.")
    if len(failed := table[table["status"] != "finished"]):
        raise (InputError if (failed["status"] == "refused").all() else FitError)(
            f"{len(failed)} of {len(table)} runs did not finish. The first: {failed['error'].iloc[0]}"
        )
