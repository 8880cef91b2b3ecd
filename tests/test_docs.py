"""The manual's examples run, its commands are understood, and its links lead somewhere."""

import doctest
import pkgutil
import re
import shlex
from importlib import import_module
from pathlib import Path

import pytest

import riskrace
from riskrace.cli import _parse
from riskrace.config.resolving import resolve
from riskrace.estimator import model as shared
from riskrace.runtime.packaged import group_options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    *("riskrace", "riskrace.baselines", "riskrace.data", "riskrace.data.simulated", "riskrace.estimator"),
    *(
        "riskrace.metrics",
        "riskrace.sampling",
        "riskrace.study",
        "racing",
        "racing.distribution",
        "gp",
        "hcrm",
    ),
    *("riskrace.analysis", "racing.functional", "gp.functional", "hcrm.functional"),
]
#: These are in the reference for the sake of the classes that extend them.
BASES = ("SurvivalEstimator", "Predictor")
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
    validate = shared.validate_settings

    def shorten(model):
        model.set_params(**{name: length for name, length in SHORT.items() if "warmup" in vars(model)})
        validate(model)

    monkeypatch.setattr(shared, "validate_settings", shorten)


@pytest.mark.filterwarnings("ignore::riskrace.Notice")
@pages(lambda page: blocks(page, "python") and page.name != "functional.md")  # test_functional runs that one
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


def test_the_index_and_the_site_list_every_page():
    for listing in (ROOT / "docs" / "index.md", ROOT / "mkdocs.yml"):
        names = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:] if page != listing]
        assert [name for name in names if name not in listing.read_text(encoding="utf-8")] == []


PUBLIC = re.findall(r"^::: (\S+)", "".join(page.read_text(encoding="utf-8") for page in PAGES), re.M)
CLASSES = [found for found in map(pkgutil.resolve_name, PUBLIC) if isinstance(found, type)]


@pytest.mark.parametrize("module", MODULES)
def test_the_reference_has_every_public_name(module):
    shown, found = list(map(pkgutil.resolve_name, PUBLIC)), import_module(module)
    assert [name for name in found.__all__ if getattr(found, name) not in shown] == []


@pytest.mark.filterwarnings("ignore::riskrace.Notice")
@pytest.mark.parametrize(
    "public", [one for one in CLASSES if one.__name__ not in BASES], ids=lambda one: one.__name__
)
def test_each_public_class_has_an_example_that_runs(public, short_chains, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {**vars(import_module(public.__module__))}
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_every_config_key_is_documented():
    manual = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    sections = [
        resolve(),
        *(one for group in ("model", "inference", "task") for one in group_options(group).values()),
    ]
    inner = [value for section in sections for value in section.values() if isinstance(value, dict)]
    keys = {key for section in (*sections, *inner) for key in section} - {"defaults", "name", "_target_"}
    assert sorted(key for key in keys if not re.search(rf"[`.]{key}\b", manual)) == []


@pages(None)
def test_the_names_and_keys_on_a_page_exist(page):
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
    for name in re.findall(r"`((?:riskrace|racing|gp|hcrm)(?:\.\w+)+)[`(]", text):
        pkgutil.resolve_name(name)
    options = {group: group_options(group).values() for group in ("model", "inference", "task")}
    known = {f"{group}.{key}" for group in options for option in options[group] for key in option}
    for section in (resolve(), *options["task"]):
        known |= {f"{name}.{key}" for name, keys in section.items() if isinstance(keys, dict) for key in keys}
    known |= {f"model.{name}" for public in CLASSES for name in dir(public)} | {"model.zip", "model.json"}
    named = re.findall(r"`((?:model|inference|data|predict|study|compare|cluster)\.[a-z]\w*[a-z])[`=]", text)
    assert [key for key in named if key not in known and not key.endswith((".csv", ".md"))] == []


@pytest.mark.filterwarnings("ignore::riskrace.Notice")
def test_the_files_have_the_columns_that_the_reference_gives(tmp_path):
    output = riskrace.run({"model": "cox", "data.group": "ulcer", "output": tmp_path}).output
    page = (ROOT / "docs" / "reference" / "configuration.md").read_text(encoding="utf-8")
    described = dict(
        re.findall(r"^\| `(\w+\.csv)`[^|]*\|[^`]*(?:`data.group`: )?`(\w+(?:,\w+)+)`", page, re.M)
    )
    written = {file.name: file.read_text().partition("\n")[0] for file in output.glob("*.csv")}
    assert len(shown := described.keys() & written.keys()) >= 6
    assert {name: written[name] for name in shown} == {name: described[name] for name in shown}
