"""The ``riskrace`` command: a thin shell over `riskrace.run`. It imports nothing heavy until it has to."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, NoReturn

from riskrace.errors import FitError, InputError, suggest
from riskrace.notices import collect_notices
from riskrace.runtime.compilation import cache_compilations, mending_cache
from riskrace.version import __version__

HELP = """\
riskrace: Bayesian survival analysis with competing risks

usage: riskrace [key=value ...] [options]

  riskrace                      fit the bundled melanoma data
  riskrace data.path=cohort.csv data.time=years data.event=cause output=out
  riskrace task=predict load=out/model.zip predict.path=new.csv 'predict.times=[1,5]'
  riskrace task=validate load=out/model.zip data.path=other.csv 'predict.times=[5]'
  riskrace task=compare data.path=cohort.csv 'compare.models=[wdr,gp,hcrm,aalen_johansen]'
  riskrace data.path=register.parquet inference=map
  riskrace task=study data=wdr2 data.rows=500 study.replicates=100
  riskrace task=benchmark       time this machine's GPU or TPU against its CPU
  riskrace --multirun model=ldr,wdr seed=0,1,2

keys:
  task                          fit (default), predict, validate, compare, study, benchmark
  model                         wdr (default), ldr, gp, gp_hazard, hcrm, weibull, cox, fine_gray,
                                aalen_johansen, deep_wdr, stack, wdr_classifier
  inference                     for wdr and ldr: gibbs (default), nuts, or map for big data
  data.path                     a CSV, Excel, Parquet, Stata or SAS file; or data=melanoma|mgus2|pbcseq
  data.time, data.event         outcome columns (time, event); data.censored is the censored label (0)
  data.entry, .upper, .id       columns for delayed entry, interval censoring and repeated rows
  data.origin, .resolution      a column of starting dates; the step in which times were recorded
  data.group, .count, .weight, .cluster        columns to compare groups by, and to weight or cluster rows
  data.covariates               such as '[age,sex]' (every other column)
  data.formula                  such as 'rx * sex + ns(age, 3) + (1 | centre)'
  data.treatment                a column whose arms to compare, adjusted for the covariates
  data.accept                   the codes of questions about a table that is meant as it stands
  predict.path, predict.times   rows and horizons to predict (training rows; round numbers within follow-up)
  predict.ahead                 horizons from each subject's own time, for a forecast of events
  inference.warmup, .draws, .chains, .thin     the length of the chains (until they converge)
  inference.max_seconds         the most time to spend on chains that have not converged
  device, precision, seed, output, overwrite, report

options:
  --cfg job|hydra|all           print every setting, and stop; --resolve fills in Hydra's references
  --config FILE                 start from a config.yaml, to repeat a run
  --config-name, --config-path  start from your own primary config
  --config-dir FOLDER           find your own options for the config groups there
  -m, --multirun                one run for each combination of comma-separated values
  --version, -h, --help
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See 'riskrace --help'.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 2 for input that cannot be used, and 1 for any other failure."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        _dispatch(_parse(sys.argv[1:] if argv is None else argv))
    except (InputError, FitError, OSError) as error:
        print(f"riskrace: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("\nriskrace: interrupted. The same command goes on from the last checkpoint.", file=sys.stderr)
        return 130
    return 0


def run_aloud(config: dict[str, Any]) -> None:
    """Run a resolved config, with a progress bar, and say how it went."""
    from riskrace.data.account import announcing
    from riskrace.runtime.progress import show_progress
    from riskrace.tasks.runner import run_resolved

    with (
        collect_notices() as notices,
        show_progress(True) if config["progress"] is None else nullcontext(),
        announcing(lambda reading: print(reading, flush=True)),
        mending_cache(),
    ):
        result = run_resolved(config)
    for notice in notices:
        if notice.level == "info":
            print(f"notice: {notice}", file=sys.stderr)
    _summarise(result)
    sys.stdout.flush()
    label = (
        "\033[1;33mWARNING:\033[0m" if sys.stderr.isatty() and "NO_COLOR" not in os.environ else "WARNING:"
    )
    for notice in notices:
        if notice.level == "warning":
            print(f"{label} {notice}", file=sys.stderr)


def _summarise(result: Any) -> None:
    summary = result.summary
    diagnostics = summary.get("diagnostics", {})
    if diagnostics.get("converged") is False:
        print(_verdict(diagnostics))
    print(summary["headline"])
    if "files" not in summary:  # another process wrote them
        return
    if diagnostics.get("converged"):
        print(_verdict(diagnostics))
    if (check := diagnostics.get("fit_check")) and check["verdict"] != "poor":
        print(check["message"])
    print(f"Wrote {', '.join(summary['files'])} to {result.output} in {summary['timings']['total']:.0f} s.")
    if "report.html" in summary["files"]:
        print(f"Report: {result.output / 'report.html'}")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    options = [
        parser.add_argument("-h", "--help", action="store_true"),
        parser.add_argument("--version", action="store_true"),
        parser.add_argument("-m", "--multirun", action="store_true"),
        parser.add_argument("-c", "--cfg", nargs="?", const="job", choices=["job", "hydra", "all"]),
        parser.add_argument("--resolve", action="store_true"),
        parser.add_argument("-cn", "--config-name"),
        parser.add_argument("-cp", "--config-path", type=Path),
        parser.add_argument("--config", type=Path),
        parser.add_argument("-cd", "--config-dir", type=Path, action="append", default=[]),
    ]
    arguments, unknown = parser.parse_known_intermixed_args(argv)
    if unknown:
        hint = suggest(unknown[0], [option.option_strings[-1] for option in options])
        raise InputError(f"There is no option {unknown[0]}.{hint or ' Settings are written key=value.'}")
    if arguments.config_name or arguments.config_path:
        _find_primary(arguments)
    for folder in arguments.config_dir:
        if not folder.is_dir():
            raise InputError(f"There is no folder {folder} to find configs in.")
    return arguments


def _find_primary(arguments: argparse.Namespace) -> None:
    """``--config-name`` is a file in ``--config-path``, in a ``--config-dir`` or here."""
    if arguments.config:
        raise InputError("Give either --config, or --config-name and --config-path.")
    arguments.config_dir[:0] = filter(None, [arguments.config_path])
    name, folders = (
        f"{(arguments.config_name or 'config').removesuffix('.yaml')}.yaml",
        arguments.config_dir or [Path()],
    )
    arguments.config = next((folder / name for folder in folders if (folder / name).is_file()), None)
    if arguments.config is None and name != "config.yaml":
        raise InputError(f"There is no {name} in {' or '.join(str(one.absolute()) for one in folders)}.")


def _dispatch(arguments: argparse.Namespace) -> None:
    if arguments.help or arguments.version:
        print(HELP if arguments.help else f"riskrace {__version__}\n", end="")
        return
    # Importing and tracing make millions of objects that last. Looking through them often costs seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    from riskrace.config.resolving import to_yaml
    from riskrace.tasks.sweep import Command

    base = arguments.config and arguments.config.expanduser().absolute()
    folders = [*arguments.config_dir, *([base.parent] if base else [])]
    command = Command(arguments.overrides, base, [folder.absolute() for folder in folders])
    if arguments.cfg:
        print("" if arguments.cfg == "job" else command.hydra_yaml(arguments.resolve), end="")
        print("" if arguments.cfg == "hydra" else to_yaml(command.config()), end="")
        return
    cache_compilations()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if arguments.multirun or command.is_sweep:
        command.sweep(run_aloud, _leave_accelerators)
    else:
        _leave_accelerators([config := command.config()])
        run_aloud(config)


def _leave_accelerators(configs: Sequence[dict[str, Any]]) -> None:
    """If all runs are for the CPU, JAX need not even start an accelerator's driver."""
    if "jax" not in sys.modules and all(config["device"] == "cpu" for config in configs):
        os.environ.setdefault("JAX_PLATFORMS", "cpu")


def _verdict(diagnostics: dict[str, Any]) -> str:
    words = "The fit converged" if diagnostics["converged"] else "The fit has NOT converged"
    if diagnostics.get("max_rhat") is not None:
        words += f": R-hat at most {diagnostics['max_rhat']:.3f}, ESS at least {diagnostics['min_ess']:.0f}"
    if diagnostics.get("covers"):
        words += f", over {diagnostics['covers']}"
    if diagnostics.get("max_mcse"):
        words += f". The Monte Carlo error of a risk is up to {diagnostics['max_mcse']:.2g}"
    return f"{words}. {diagnostics.get('remedy') or ''}".rstrip()
