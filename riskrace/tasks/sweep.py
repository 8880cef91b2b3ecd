"""``--multirun``: Hydra's sweepers and launchers decide what runs where, and each job is an ordinary run."""

import argparse
import hashlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from riskrace.config.identity import run_identity
from riskrace.config.overrides import KEYWORDS, TEXT_KEYS, escape, parse_override, parse_value
from riskrace.config.resolving import GROUPS, Config, resolve
from riskrace.errors import InputError
from riskrace.tasks.launch import share_accelerators
from riskrace.tasks.output import finished_run


def run_sweep(
    run: Callable[[Config], None], overrides: Sequence[str], base: Path | None, folders: Sequence[Path]
) -> None:
    """Run every combination of the overrides' values, each in a numbered folder under ``output``."""

    for_hydra = [item for item in overrides if item.lstrip("+~").startswith(("hydra.", "hydra/"))]
    own = [_quoted(item) for item in overrides if item not in for_hydra]
    base, folders = base and base.absolute(), [folder.absolute() for folder in folders]
    _check(own, base, folders)

    outputs = [item for item in own if item.lstrip("+").startswith("output=")][-1:]
    named_by_job = any("${" in item or len(_values(item)) > 1 for item in outputs)
    digest = hashlib.sha256(repr((base, own)).encode()).hexdigest()[:8]
    root = resolve([] if named_by_job else outputs)["output"] or os.path.abspath(f"outputs/sweep-{digest}")

    launcher = os.getpid()

    def job(_: DictConfig) -> None:
        state = HydraConfig.get()
        chosen: Any = OmegaConf.to_container(state.overrides.task)
        config = resolve([base, chosen], folders)
        if os.getpid() != launcher:
            os.environ.update(share_accelerators(config["device"], state.job.num, os.environ))
        if not named_by_job:
            config["output"] = state.runtime.output_dir
        print(f"Run {state.job.num}: {' '.join(item.removeprefix('++') for item in chosen)}")
        earlier = {} if config["overwrite"] else finished_run(Path(config["output"]))
        if not earlier:
            run(config)
        elif earlier.get("identity") == run_identity(config):
            print(f"{config['output']} already holds this run. Add overwrite=true to repeat it.")
        else:
            raise InputError(
                f"{config['output']} holds a run that is not known to have these settings and these data. "
                "Give another output, or overwrite=true to replace it."
            )

    arguments = [
        "--multirun",
        f"hydra.sweep.dir={_quote(escape(root))}",
        f"hydra.searchpath=[{','.join(_quote(f'file://{folder}') for folder in folders)}]",
        "hydra/job_logging=none",
        "hydra/hydra_logging=none",
        *for_hydra,
        *(item if _key(item) in GROUPS else f"++{item.lstrip('+')}" for item in own),
    ]
    try:
        with _command_line(arguments):
            hydra.main("pkg://riskrace_configs", "config", version_base="1.3")(job)()
    except HydraException as error:
        raise InputError(f"The sweep cannot start: {error}") from error


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _quoted(override: str) -> str:
    """Put the quotes that Hydra needs around paths and names."""
    key, equals, text = override.partition("=")
    if _key(override) == "experiment":
        key = "+experiment"
    listed = _key(override) in ("data.time", "data.event") and text.startswith("[")
    if _key(override) in TEXT_KEYS and text[:1] not in ("'", '"') and not listed:
        text = ",".join((part or "null") if part in KEYWORDS else _quote(part) for part in text.split(","))
    elif not equals or parse_value(text) is None:
        value = parse_override(override).value
        text = (
            f"[{','.join(map(_quote, value))}]"
            if isinstance(value, list)
            else ",".join(map(_quote, value.split(",")))
        )
    if parse_value(text) is None:
        raise InputError(f"{override} cannot be read. Close each quote, as in \"{key}='a b','c d'\".")
    return f"{key}={text}"


def _values(override: str) -> list[str]:
    """The single overrides that a sweep stands for. None, if only a sweeper can tell."""
    key, _, text = override.partition("=")
    parsed = parse_value(text)
    if not parsed.is_sweep_override():
        return [override]
    if not (parsed.is_choice_sweep() or parsed.is_range_sweep()) or text.startswith("glob("):
        return []
    return [f"{key}={value}" for value in parsed.sweep_string_iterator()]


def _check(overrides: Sequence[str], base: Path | None, folders: Sequence[Path]) -> None:
    """Try the first job, and each option of a group, so that a misspelling stops the sweep at its start."""
    values = [options for options in map(_values, overrides) if options]
    first = [options[0] for options in values]
    resolve([base, first], folders)
    for place, options in enumerate(values):
        for option in options[1:] if _key(options[0]) in GROUPS else ():
            resolve([base, *first[:place], option, *first[place + 1 :]], folders)


@contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """`hydra.main` reads ``sys.argv``, and raises errors instead of printing them only on request."""
    before = sys.argv
    sys.argv = ["riskrace", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        # Python 3.14 checks that each option's help is text, and one of Hydra's is not.
        with patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True):
            yield
    finally:
        sys.argv = before
