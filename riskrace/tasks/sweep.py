"""A command as Hydra sees it. Its sweeper and launchers place the jobs, and each is an ordinary run."""

import os
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hydra import compose
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from riskrace.config.composing import GROUPS, application
from riskrace.config.identity import run_identity
from riskrace.config.overrides import (
    KEYWORDS,
    NAME_KEYS,
    PRIMARY,
    TEXT_KEYS,
    as_settings,
    escape,
    interpolate,
    is_sweep,
    parse_value,
)
from riskrace.config.resolving import Config, resolve
from riskrace.errors import FitError, InputError
from riskrace.runtime.fingerprint import fingerprint

#: How Hydra's own default folders begin. Those are named by the clock, so no run could go on in one.
_BY_CLOCK = ("outputs/${now:%Y-%m-%d}/", "multirun/${now:%Y-%m-%d}/")


@dataclass(frozen=True)
class Command:
    """A command's overrides, the config that it starts from, and the folders of the user's own options."""

    overrides: Sequence[str]
    base: Path | None = None
    folders: Sequence[Path] = ()

    @property
    def own(self) -> list[str]:
        """The overrides that are not of Hydra's settings."""
        return [item for item in self.overrides if not _key(item).startswith(("hydra.", "hydra/"))]

    @property
    def involves_hydra(self) -> bool:
        """Whether anything could have set Hydra's own settings."""
        return bool(self.base or self.folders or self.own != list(self.overrides))

    @cached_property
    def composed(self) -> Any:
        """The config with Hydra's section, unresolved. It heeds only Hydra's overrides and experiments."""
        chosen = [_spelt(item) for item in self.own if _key(item) == "experiment" and not _sweeps(item)]
        for item in chosen:
            resolve([self.base, item], self.folders)  # names the nearest one if there is no such experiment
        with application(as_settings(self.base), self.folders):
            overrides = [*chosen, *(item for item in self.overrides if item not in self.own)]
            return OmegaConf.to_container(
                compose(PRIMARY, overrides, return_hydra_config=True), enum_to_str=True
            )

    @property
    def is_sweep(self) -> bool:
        return self.involves_hydra and self.composed["hydra"]["mode"] == "MULTIRUN"

    def config(self) -> Config:
        """That of a single run. ``hydra.run.dir`` is the default of ``output``."""
        folder = self.composed["hydra"]["run"]["dir"] if self.involves_hydra else _BY_CLOCK[0]
        return resolve(
            [self.base, None if folder.startswith(_BY_CLOCK) else {"output": folder}, self.own], self.folders
        )

    def hydra_yaml(self, resolved: bool) -> str:
        """Hydra's own settings. What only a running job knows stays unresolved."""
        section = self.composed["hydra"]
        return OmegaConf.to_yaml(
            {"hydra": interpolate(self.config() | {"hydra": section})["hydra"] if resolved else section}
        )

    def config_of(self, chosen: Sequence[str]) -> Config:
        """That of a sweep's job, given Hydra's overrides for it. Those that are not swept count as typed."""
        fixed = {_key(item): item for item in self.own if not _sweeps(item)}
        return resolve(
            [self.base, *(item for item in chosen if _key(item) not in fixed), *fixed.values()], self.folders
        )

    def sweep(self, run: Callable[[Config], None], before: Callable[[list[Config]], Any] = len) -> None:
        """Run every combination of the values, each in a folder of its own, and write ``sweep.csv``.

        `before` sees the configs of all jobs.
        """
        known = [item for item in map(_spelt, self.own) if parse_value(item.partition("=")[2]) is not None]
        jobs = self._jobs(known)
        configs, varied = (
            list(map(self.config_of, jobs)),
            set().union(*jobs) - set.intersection(*map(set, jobs)),
        )
        output = next(
            (item.partition("=")[2] for item in self.own[::-1] if _key(item) == "output"),
            self.composed["output"],
        )
        named = output is not None and ("${" in output or len({one["output"] for one in configs}) > 1)
        root, launcher = self._root(jobs[0], None if named else output), os.getpid()
        before(configs)
        from riskrace.tasks.sweep_folder import check_folder, describe, write_rows  # pandas is slow to import

        check_folder(root, [] if named else configs)

        def job(_: DictConfig) -> dict[str, Any]:
            state = HydraConfig.get()
            config, error = self.config_of(chosen := jobs[state.job.num]), None
            config["output"] = config["output"] if named else state.runtime.output_dir
            shown = [item.lstrip("+") for item in chosen if item in varied]
            print(f"Run {state.job.num}: {' '.join(shown)}", flush=True)
            try:
                _run_job(run, config, state.job.num if os.getpid() != launcher else None)
            except Exception as failure:
                error, expected = failure, isinstance(failure, InputError | FitError | OSError)
                print(
                    f"Run {state.job.num} failed: {error if expected else traceback.format_exc()}",
                    file=sys.stderr,
                )
            return describe(state.job.num, shown, Path(config["output"]), error)

        quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
        for_hydra = [*quiet, *(item for item in self.overrides if item not in self.own)]
        with application(as_settings(self.base), self.folders) as hydra:
            found = hydra.multirun(
                PRIMARY, job, [*for_hydra, f"hydra.sweep.dir={_quote(escape(str(root)))}", *known], False
            )
        write_rows(root, [one.return_value for batch in found for one in batch])

    def _jobs(self, known: list[str]) -> list[list[str]]:
        """Each job's overrides, in Hydra's order."""
        sweeper = self.composed["hydra"]["sweeper"]
        if not sweeper["_target_"].endswith(".BasicSweeper"):
            raise InputError(
                "Only Hydra's basic sweeper is supported. Call riskrace.run from your own application."
            )
        listed = [f"{key}={values}" for key, values in (sweeper["params"] or {}).items()]
        with application(as_settings(self.base), self.folders) as hydra:
            parser = OverridesParser.create(hydra.config_loader)
            return BasicSweeper.split_arguments(parser.parse_overrides([*listed, *known]), None)[0]

    def _root(self, first: list[str], output: str | None) -> Path:
        """``output``, or else ``hydra.sweep.dir``, or else a name that the same command finds again."""
        folder = self.composed["hydra"]["sweep"]["dir"]
        if folder.startswith(_BY_CLOCK):
            own = [item for item in self.own if _key(item) != "overwrite"]
            folder = f"outputs/sweep-{fingerprint(str(self.base), own)[:8]}"
        config = self.config_of(first)
        return Path(
            config["output"]
            if output is not None
            else resolve([config, {"output": folder}], self.folders)["output"]
        )


def _run_job(run: Callable[[Config], None], config: Config, beside_others: int | None) -> None:
    from riskrace.tasks.launch import share_accelerators
    from riskrace.tasks.output import finished_run

    if beside_others is not None:
        os.environ.update(share_accelerators(config["device"], beside_others, os.environ))
    if not config["overwrite"] and finished_run(Path(config["output"])).get("identity") == run_identity(
        config
    ):
        print(f"{config['output']} already holds this run. Add overwrite=true to repeat it.")
    else:
        run(config)


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _sweeps(override: str) -> bool:
    return is_sweep(_spelt(override).partition("=")[2])


def _spelt(override: str) -> str:
    """In Hydra's grammar where that can be: names and paths get quotes, and any key may be a new one."""
    key, text = _key(override), override.partition("=")[2]
    if key in (*TEXT_KEYS, *NAME_KEYS) and text[:1] not in "'\"[{" and key != "data.formula":
        number = key not in TEXT_KEYS
        text = ",".join(
            (part or "null") if part in KEYWORDS or (number and part.isdigit()) else _quote(part)
            for part in text.split(",")
        )
    elif key == "data.formula" and text[:1] not in "'\"":  # its commas separate no values
        text = _quote(text)
    return f"{'' if key in GROUPS else '++'}{key}={text}"
