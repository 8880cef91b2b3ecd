"""Which runs stream, and which processes share them."""

import pandas as pd
import pytest

from riskrace.config.resolving import resolve
from riskrace.errors import InputError
from riskrace.streaming.cluster import Cluster
from riskrace.tasks import launch
from riskrace.tasks.launch import cluster_of, streams

BLANK = {"coordinator": None, "processes": None, "process": None, "timeout": 120}
STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3", "SLURM_JOB_ID": "77", "SLURM_STEP_ID": "1"}


@pytest.mark.parametrize(
    ("nodes", "first"),
    [("n1", "n1"), ("n1,n2", "n1"), ("gpu[07-09,12],cpu3", "gpu07"), ("r[2,4]n[01-02].ib", "r2n01.ib")],
)
def test_slurm_names_the_cluster(nodes, first):
    assert Cluster.of(BLANK, {**STEP, "SLURM_STEP_NODELIST": nodes}) == Cluster(f"{first}:21233", 4, 3, 120)


def test_the_config_outranks_slurm():
    environment = {**STEP, "SLURM_STEP_NODELIST": "n1"}
    assert Cluster.of({**BLANK, "coordinator": "n1-ib:99"}, environment).coordinator == "n1-ib:99"
    assert Cluster.of({**BLANK, "processes": 1}, environment) is None
    assert Cluster.of(BLANK, {"SLURM_NTASKS": "4", "SLURM_JOB_ID": "77"}) is None


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["cluster.processes=2", "cluster.process=0"], "cluster.coordinator must be"),
        (["cluster.processes=2", "cluster.process=2"], "cluster.process must be"),
        (["cluster.process=1"], "cluster.processes must be"),
        (["inference=gibbs", "data.stream=true", "data.path=a.csv"], "needs task=fit with inference=map"),
        (["data.stream=true"], "Give data.path"),
        (["data.chunk_rows=0"], "data.chunk_rows must be"),
        (["predict.format=parket"], "Did you mean 'parquet'"),
    ],
)
def test_wrong_settings_are_refused(changes, words):
    config = resolve(["inference=map", *changes])
    with pytest.raises(InputError, match=words):
        cluster_of(config), streams(config)


def test_folders_and_large_files_stream_unasked(tmp_path, monkeypatch):
    frame = pd.DataFrame({"time": range(50), "event": 1})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv")
    config = resolve(["inference=map"])

    def chosen():
        paths = (tmp_path, tmp_path / "a.parquet", tmp_path / "a.csv")
        return [streams({**config, "data": {**config["data"], "path": str(path)}}) for path in paths]

    assert chosen() == [True, False, False]
    monkeypatch.setattr(launch, "_MOST_CELLS", 99)
    monkeypatch.setattr(launch, "_MOST_BYTES", 99)
    assert chosen() == [True, True, True]
    config["inference"]["name"] = "gibbs"
    assert chosen() == [False, False, False]


def test_parallel_jobs_take_gpus_in_turn_and_never_share_a_tpu():
    two = {"CUDA_VISIBLE_DEVICES": "3,5"}
    shares = [launch.share_accelerators("gpu", job, two) for job in range(3)]
    assert [share["CUDA_VISIBLE_DEVICES"] for share in shares] == ["3", "5", "3"]
    assert shares[0]["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    assert launch.share_accelerators("cpu", 0, two) == {}
    assert launch.share_accelerators("tpu", 0, {"SLURM_ARRAY_TASK_ID": "0"}) == {}
    with pytest.raises(InputError, match="Only one process can hold a TPU"):
        launch.share_accelerators("tpu", 0, {})
