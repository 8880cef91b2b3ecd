"""What is installed, and which package may import which."""

import ast
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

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


@pytest.mark.parametrize("package", ["riskrace", *sorted(FAMILIES)])
def test_no_package_imports_another_family(package):
    imported = set()
    for file in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add((node.module or "").partition(".")[0])
    assert "riskrace" in imported
    assert not imported & (FAMILIES | {"experiments", "tests"}) - {package}


def test_importing_changes_no_jax_setting():
    program = (
        "import jax; before = dict(jax.config.values); import racing, gp, hcrm; from riskrace import run; "
        "print([key for key in before if jax.config.values[key] != before[key]])"
    )
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert said.stdout == "[]\n"
