"""The manual's examples run, its commands are understood, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from riskrace.base import Model
from riskrace.cli import _parse
from riskrace.config import resolve
from riskrace.models import group_options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORT = {"warmup": 40, "draws": 20, "thin": 1}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if re.match(r"riskrace\b", line)]


def pages(wanted):
    return pytest.mark.parametrize("page", list(filter(wanted, PAGES)), ids=lambda page: page.name)


@pytest.fixture
def short_chains(monkeypatch):
    validate = Model._validate_settings

    def shorten(model):
        model.set_params(**{name: length for name, length in SHORT.items() if "warmup" in vars(model)})
        validate(model)

    monkeypatch.setattr(Model, "_validate_settings", shorten)


@pytest.mark.filterwarnings("ignore::riskrace.Notice")
@pages(lambda page: blocks(page, "python"))
def test_the_examples_run(page, short_chains, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, block in enumerate(blocks(page, "python"), 1):
        exec(compile(block, f"{page.name}, example {number}", "exec"), namespace)


@pages(commands)
def test_the_commands_name_settings_that_exist(page):
    for command in commands(page):
        arguments = _parse(command)
        if not (arguments.multirun or arguments.config or arguments.config_dir):
            assert resolve(arguments.overrides)["task"] in group_options("task")


@pages(None)
def test_the_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_every_config_key_is_documented():
    manual = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    sections = [
        resolve(),
        *(one for group in ("model", "inference", "task") for one in group_options(group).values()),
    ]
    inner = [value for section in sections for value in section.values() if isinstance(value, dict)]
    keys = {key for section in (*sections, *inner) for key in section} - {"defaults", "name", "_target_"}
    assert sorted(key for key in keys if not re.search(rf"[`.]{key}\b", manual)) == []
