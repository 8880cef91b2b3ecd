"""What is installed, and what importing it does."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from riskrace.estimator import SurvivalEstimator
from riskrace.estimator.registry import build_model
from riskrace.runtime.packaged import group_options

ROOT = Path(__file__).parents[2]
FAMILIES = {"racing", "gp", "hcrm"}
INSTALLED = {"configs": "riskrace_configs", **{name: name for name in ("riskrace", *FAMILIES)}}


def test_the_wheel_holds_the_packages_and_nothing_else(tmp_path):
    source = tmp_path / "source"
    for name in (*INSTALLED, "experiments", "tests", "docs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    expected = {
        f"{package}/{file.relative_to(source / folder).as_posix()}"
        for folder, package in INSTALLED.items()
        for file in (source / folder).rglob("*")
        if file.is_file()
    }
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    [wheel] = (source / "dist").iterdir()
    names = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert names == expected
    assert {Path(name).stem for name in names if name.endswith(".csv")} == {"melanoma", "mgus2", "pbcseq"}


def test_importing_changes_no_jax_setting():
    program = (
        "import jax; before = dict(jax.config.values); "
        "import racing.functional, gp.functional, hcrm.functional; "
        " from riskrace import run; "
        "print([key for key in before if jax.config.values[key] != before[key]])"
    )
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert said.stdout == "[]\n"


@pytest.mark.parametrize("name", group_options("model"))
def test_an_estimator_has_at_most_two_bases_besides_the_common_ones(name):
    bases = set(type(build_model(name)).__mro__[1:]) - set(SurvivalEstimator.__mro__)
    assert len([base for base in bases if base.__module__.partition(".")[0] in INSTALLED]) <= 2
