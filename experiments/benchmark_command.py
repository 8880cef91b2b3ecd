"""The whole job against the first release, which is unpacked from git and run in turn with this checkout.

predict   predict_curves with bands for 3,000 rows, from one model that the release fitted
command   the default command on seven cohorts, with a warm compilation cache
bare      the bare command, with an empty cache
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from operator import methodcaller
from pathlib import Path

import pandas as pd

from experiments.common import parser, print_table
from experiments.convergence_survey import load

RELEASE = "4ef1b3c"
COHORTS = ("melanoma", "follic", "hd", "mgus2", "breast_development", "breast_validation", "wdr1")
_ROOT = Path(__file__).resolve().parents[1]
#: Chains this short compile all that a default run does.
_SHORT = ("inference.warmup=40", "inference.thin=1")
_PREDICT = """
import sys, time, pandas, riskrace
model, X = riskrace.load(sys.argv[1]), pandas.read_csv(sys.argv[2])
model.predict_curves(X[:40])
started = time.perf_counter()
model.predict_curves(X.sample(int(sys.argv[3]), replace=True, random_state=0))
print(time.perf_counter() - started)
"""


class Version:
    """A tree of the source, with a folder for its compilation cache and its results."""

    def __init__(self, source: Path, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        if not (link := folder / "riskrace_configs").exists():  # the name under which configs/ is installed
            link.symlink_to(source / "configs")
        self.path = os.pathsep.join(map(str, (source, folder)))

    def python(self, *arguments: str, cache: Path | None = None) -> tuple[float, str]:
        """The seconds that a new interpreter takes, and what it prints."""
        cache = cache or self.folder / "cache"
        environment = os.environ | {"PYTHONPATH": self.path, "JAX_COMPILATION_CACHE_DIR": str(cache)}
        started = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments], env=environment, cwd=self.folder, capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(done.stderr)
        return time.perf_counter() - started, done.stdout

    def command(self, *settings: str, cache: Path | None = None) -> tuple[float, dict]:
        """The seconds that the command takes, and its summary."""
        seconds, _ = self.python("-m", "riskrace", *settings, "output=out", "overwrite=true", cache=cache)
        return seconds, json.loads((self.folder / "out" / "summary.json").read_text(encoding="utf-8"))


def unpacked(folder: Path) -> Path:
    """The release's source."""
    if not folder.is_dir():
        archive = folder.with_suffix(".tar")
        subprocess.run(["git", "archive", "-o", str(archive), RELEASE], cwd=_ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extraction_filter = getattr(tarfile, "tar_filter", None)
            files.extractall(folder)
    return folder


def measure(arguments: object, folder: Path) -> pd.DataFrame:
    """A line for each piece of work."""
    settings = vars(arguments)
    lines: list[tuple] = []
    both = Version(unpacked(folder / "source"), folder / "release"), Version(_ROOT, folder / "current")

    def table_of(name: str) -> Path:
        X, y = load(name, 500 if settings["quick"] else 10_000)
        X.join(y).to_csv(folder / f"{name}.csv", index=False)
        return folder / f"{name}.csv"

    if "predict" in settings["part"]:
        both[0].command(
            f"data.path={(table := table_of('follic'))}", "inference.warmup=200", "inference.thin=1"
        )
        given = str(both[0].folder / "out"), str(table), "100" if settings["quick"] else "3000"
        lines.append(
            ("predict_curves", *(float(one.python("-c", _PREDICT, *given)[1]) for one in both), None)
        )
    if "command" in settings["part"]:
        for name in settings["data"][:1] if settings["quick"] else settings["data"]:
            data = f"data.path={table_of(name)}"
            with ThreadPoolExecutor() as pool:
                list(pool.map(methodcaller("command", data, *_SHORT), () if settings["warm"] else both))
            (then, _), (now, summary) = (one.command(data) for one in both)
            lines.append((name, then, now, summary["diagnostics"]["converged"]))
            print(*lines[-1], summary["timings"], flush=True)
        fits = lines[-(1 if settings["quick"] else len(settings["data"])) :]
        lines.append(
            ("all commands", sum(x[1] for x in fits), sum(x[2] for x in fits), all(x[3] for x in fits))
        )
    if "bare" in settings["part"]:
        (then, _), (now, summary) = (one.command(cache=Path(tempfile.mkdtemp(dir=folder))) for one in both)
        lines.append(("bare, empty cache", then, now, summary["diagnostics"]["converged"]))
    table = pd.DataFrame(lines, columns=["work", "release, s", "now, s", "converged"])
    return table.assign(ratio=table["release, s"] / table["now, s"])


def main(argv: list[str] | None = None) -> None:
    """Print the times and their ratios."""
    options = parser(__doc__)
    options.add_argument("--part", nargs="+", default=["predict", "command", "bare"])
    options.add_argument("--data", nargs="+", default=COHORTS)
    options.add_argument("--folder", type=Path, help="keep the release and the caches here")
    options.add_argument("--warm", action="store_true", help="the caches in --folder are warm already")
    arguments = options.parse_args(argv)
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.folder or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        print_table(measure(arguments, folder))


if __name__ == "__main__":
    main()
