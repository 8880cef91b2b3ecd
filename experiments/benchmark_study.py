"""Replicates a second of a study, here and in the first release, at equal sweeps and with no variable set.

Each version runs in a new interpreter with its own default model, in turn. Compiling is timed apart. Where
the default model has gained a part, the release's model runs too.
"""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.benchmark_release import Version, unpacked
from experiments.common import parser, print_table

_CHAINS = {"chains": 1, "warmup": 500, "draws": 250, "thin": 2}
#: Each model's scenario, rows and settings.
CASES: dict[str, tuple[str, int, dict[str, Any]]] = {
    "wdr": ("wdr2_3d", 256, _CHAINS),
    "gp": ("gp_competing", 64, {}),
    "hcrm": ("hcrm_two", 96, _CHAINS),
}
#: The settings that give the release's default model.
_AS_RELEASED: dict[str, dict[str, Any]] = {"wdr": {"plateau": False}, "gp": {"noise": "normal"}}
_STUDY = """
import time, warnings
from riskrace.study import batches, run_study
try:
    from riskrace.estimator.registry import build_model
except ImportError:
    from riskrace.models import build_model
warnings.simplefilter("ignore")
run, seconds = batches.Program.run, []
def timed(*arguments):
    began = time.perf_counter()
    found = run(*arguments)
    seconds.append(time.perf_counter() - began)
    return found
batches.Program.run, started = timed, time.perf_counter()
name, source, rows, replicates, settings = {case!r}
study = run_study(build_model(name, **settings), source, rows=rows, replicates=replicates)
scores = study.scores.groupby("measure")["value"].mean()
print(replicates / seconds[0], time.perf_counter() - started - seconds[0], scores["rmse"])
"""


def _measured(version: Version, case: tuple, settings: dict[str, Any]) -> list[float]:
    return [float(word) for word in version.python("-c", _STUDY.format(case=(*case, settings)))[1].split()]


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    options = parser(__doc__)
    options.add_argument("--models", nargs="+", choices=list(CASES), default=list(CASES))
    options.add_argument("--replicates", type=int, default=64)
    arguments, lines = options.parse_args(argv), []
    with tempfile.TemporaryDirectory() as scratch:
        folder, root = Path(scratch), Path(__file__).resolve().parents[1]
        both = Version(unpacked(folder / "source"), folder / "release"), Version(root, folder / "current")
        for name in arguments.models:
            source, rows, settings = CASES[name]
            replicates = 8 if arguments.quick else arguments.replicates
            case = name, source, rows, replicates
            then = _measured(both[0], case, settings)
            variants = {name: settings}
            if name in _AS_RELEASED:
                variants[f"{name}, the release's model"] = settings | _AS_RELEASED[name]
            for label, own in variants.items():
                now = _measured(both[1], case, own)
                lines.append((label, then[0], now[0], now[0] / then[0], then[1], now[1], then[2], now[2]))
    columns = [
        "model",
        "release, a second",
        "now",
        "ratio",
        "release, s to compile",
        "now",
        "release, RMSE",
        "now",
    ]
    print_table(pd.DataFrame(lines, columns=columns))


if __name__ == "__main__":
    main()
