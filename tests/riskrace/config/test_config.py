import inspect
import os
import subprocess
import sys

import pytest
import yaml
from hydra import compose, initialize_config_dir
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from riskrace import InputError
from riskrace.config.overrides import escape, unescape
from riskrace.config.resolving import resolve, to_yaml
from riskrace.estimator.registry import import_model, model_from_config, model_settings
from riskrace.runtime.packaged import group_options
from riskrace.tasks.sweep import Command


def test_every_form_of_config_means_the_same():
    nested = {
        "model": {"name": "ldr", "max_subrisks": 3},
        "data": {"time": "years"},
        "predict": {"times": (1, 5)},
    }
    dotted = {"model": "ldr", "model.max_subrisks": 3, "data.time": "years", "predict.times": [1, 5]}
    expected = resolve(["model=ldr", "model.max_subrisks=3", "data.time=years", "predict.times=[1,5]"])
    assert (expected["model"]["max_subrisks"], expected["predict"]["times"]) == (3, [1, 5])
    assert resolve(nested) == resolve(dotted) == resolve(OmegaConf.create(nested)) == expected


@pytest.mark.parametrize(
    "name", ["my cohort (1).csv", "données [2].csv", "a,b.csv", "1e5", "${a}.csv", "a=b.csv"]
)
def test_paths_need_no_quotes(name):
    assert resolve([f"data.path={name}"])["data"]["path"] == os.path.abspath(name)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("[âge, tumour size,'a, b']", ["âge", "tumour size", "a, b"]),
        ("age", ["age"]),
        ("[]", []),
        ("[1]", ["1"]),
    ],
)
def test_covariates_are_a_list_of_names(text, names):
    assert resolve([f"data.covariates={text}"])["data"]["covariates"] == names


@pytest.mark.parametrize(
    ("override", "advice"),
    [
        ("data.pth=a.csv", "Did you mean 'data.path'"),
        ("warmup=10", "Did you mean 'inference.warmup'"),
        ("modle=ldr", "Did you mean 'model'"),
        ("model=wrd", "Did you mean 'wdr'"),
        ("data=cohort.csv", "data.path=cohort.csv"),
        ("seed=0,1", "--multirun"),
        ("seed=-1", "whole number"),
        ("predict=new.csv", "predict.path"),
        ("predict.level=95", "between 0 and 1"),
        ("verbose", "key=value"),
    ],
)
def test_a_wrong_setting_gets_advice(override, advice):
    with pytest.raises(InputError, match=advice):
        resolve([override])


def test_a_saved_config_reads_back_with_its_labels_as_text(tmp_path):
    config = resolve(
        {"model": "ldr", "data": {"censored": "${a}", "event": "1e3", "covariates": ["no", "???"]}}
    )
    (tmp_path / "config.yaml").write_text(to_yaml(config))
    assert OmegaConf.load(tmp_path / "config.yaml").data.censored == "${a}"
    assert resolve(tmp_path / "config.yaml") == resolve(yaml.safe_load(to_yaml(config))) == config


@given(st.text("\\${}a ", max_size=8))
def test_escaping_agrees_with_omegaconf(text):
    assert OmegaConf.create({"label": escape(text)}).label == unescape(escape(text)) == text


def test_another_model_replaces_the_saved_one(tmp_path):
    (tmp_path / "config.yaml").write_text(to_yaml(resolve(["model=ldr", "seed=7"])))
    assert resolve([tmp_path / "config.yaml", "model=wdr"]) == resolve(["seed=7"])


def test_output_may_refer_to_other_settings():
    assert resolve(["output=out/${model.name}-${seed}", "seed=3"])["output"] == os.path.abspath("out/wdr-3")


def test_references_see_the_overrides(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "mine.yaml").write_text("seed: ${seed}\n")
    (tmp_path / "a.yaml").write_text("seed: 1\noutput: out/${seed}\ndata: {unit: '\\${seed}'}\n")
    config = resolve([tmp_path / "a.yaml", "data=mine", "model.max_subrisks=${seed}", "seed=3"], [tmp_path])
    assert config["output"] == os.path.abspath("out/3") and config["data"]["unit"] == "${seed}"
    assert config["data"]["seed"] == config["model"]["max_subrisks"] == 3
    application = OmegaConf.create({"trial": 7, "riskrace": {"data": {"unit": "${trial}"}}})
    assert resolve(application.riskrace)["data"]["unit"] == "7"


def test_a_sweep_knows_the_number_of_each_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    configs = []
    Command(["seed=5,6", "output=job${hydra.job.num}-${seed}", "data.time=[a,b]"]).sweep(configs.append)
    assert [os.path.basename(config["output"]) for config in configs] == ["job0-5", "job1-6"]
    assert configs[0]["data"]["time"] == ["a", "b"]


def test_help_and_a_mistyped_key_answer_without_jax():
    script = (
        "import sys; from riskrace.cli import main; print([main([word]) for word in ('--help', "
        "'data.pth=a', 'model=wrd', 'model.kernel=x')], 'jax' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("[0, 2, 2, 2] False\n")


def test_a_misspelt_key_in_an_experiment_is_refused(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text("# @package _global_\ndata:\n  tmie: months\n")
    with pytest.raises(InputError, match="data.tmie.*data.time"):
        resolve(["+experiment=mine"], [tmp_path])


def test_naming_a_models_class_changes_no_default():
    for source in (
        ["model._target_=racing.DelegateRacing"],
        {"model": {"_target_": "racing.DelegateRacing"}},
    ):
        assert resolve(source) == resolve()


def test_a_config_has_a_format_and_a_newer_one_is_refused():
    config = resolve()
    with pytest.raises(InputError, match="newer riskrace"):
        resolve(config | {"format": config["format"] + 1})


def test_users_can_add_options(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "mine.yaml").write_text("time: months\n")
    assert resolve(["data=mine"], [tmp_path])["data"]["time"] == "months"


def test_a_calling_hydra_application_is_left_alone(tmp_path):
    (tmp_path / "app.yaml").write_text("answer: 42\n")
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        resolve()
        assert compose("app").answer == 42


@pytest.mark.parametrize("name", group_options("model"))
def test_every_model_config_builds_its_estimator(name):
    section = group_options("model")[name]
    assert section["name"] == name
    assert (
        model_settings(section).keys()
        <= inspect.signature(import_model(section["_target_"])).parameters.keys()
    )
    assert type(model_from_config(resolve([f"model={name}"]))) is import_model(section["_target_"])


def test_the_default_config_is_the_default_estimator():
    model = model_from_config(resolve())
    assert model.get_params() == type(model)().get_params()


def test_a_pair_that_makes_no_sense_is_refused_by_name():
    with pytest.raises(InputError, match="model=wdr cannot be fitted with inference=none"):
        model_from_config(resolve(["inference=none"]))
