import json
import shutil
from pathlib import Path

import pytest

from riskrace import InputError
from riskrace.tasks.output import claim_output


def claim(path, files=("a.csv", "summary.json"), inputs=(), overwrite=False):
    return claim_output(path and str(path), "run", files=files, inputs=inputs, overwrite=overwrite)


def stage(folder, text, names):
    for name in names:
        folder.staged(name).write_text(text)
    summary = {"files": [*names, "summary.json"], "text": text, "versions": {"riskrace": "1"}}
    folder.staged("summary.json").write_text(json.dumps(summary))


def finish(path, text, names=("a.csv",), **options):
    with claim(path, (*names, "summary.json"), **options) as folder:
        stage(folder, text, names)
        folder.publish()
    return folder.path


def contents(path):
    return {file.name: file.read_text() for file in path.iterdir()}


def test_a_finished_run_is_replaced_only_on_request(tmp_path):
    finish(tmp_path, "old", ("a.csv", "stale.csv"))
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="overwrite=true"):
        finish(tmp_path, "new")
    finish(tmp_path, "new", overwrite=True)
    assert contents(tmp_path).keys() == {"a.csv", "notes.txt", "summary.json"}
    assert contents(tmp_path)["a.csv"] == "new"


def test_an_input_is_never_replaced(tmp_path):
    finish(tmp_path, "cohort")
    with pytest.raises(InputError, match="reads"):
        finish(tmp_path, "new", inputs=[str(tmp_path / "a.csv")], overwrite=True)


def test_a_users_hidden_folders_stay(tmp_path):
    for name in (".staging", ".previous"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "thesis.tex").write_text("mine")
    finish(tmp_path, "new")
    assert len(list(tmp_path.glob(".*/thesis.tex"))) == 2


def test_another_programs_summary_condemns_no_file(tmp_path):
    (tmp_path / "summary.json").write_text(json.dumps({"files": ["results.csv", "summary.json"]}))
    (tmp_path / "results.csv").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="no finished run of riskrace"):
        finish(tmp_path, "new", overwrite=True)
    assert contents(tmp_path) == before


def test_default_folders_are_numbered(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [finish(None, "text").name for _ in range(3)] == ["run", "run-2", "run-3"]


def test_two_runs_cannot_share_a_folder(tmp_path):
    with claim(tmp_path), pytest.raises(InputError, match="Another run"):
        finish(tmp_path, "text")


def test_a_refused_run_leaves_no_folder(tmp_path):
    with pytest.raises(ZeroDivisionError), claim(tmp_path / "deep" / "out") as folder:
        folder.staged("a.csv").write_text(str(1 / 0))
    assert not list(tmp_path.iterdir())


def test_a_crash_at_any_step_leaves_one_whole_run(tmp_path, monkeypatch):
    old = contents(finish(tmp_path / "out", "old", ("a.csv", "b.csv")))
    replace, snapshots = Path.replace, []

    def replace_and_copy(source, target):
        moved = replace(source, target)
        snapshots.append(shutil.copytree(tmp_path / "out", tmp_path / f"crash-{len(snapshots)}"))
        return moved

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace_and_copy)
        new = contents(finish(tmp_path / "out", "new", ("a.csv", "c.csv"), overwrite=True))
    assert len(snapshots) == 8
    for snapshot in snapshots:
        visible = {file.name: file.read_text() for file in snapshot.glob("[!.]*")}
        assert "summary.json" not in visible or visible in (old, new)
        with claim(snapshot, overwrite=True):
            pass
        assert contents(snapshot) == (new if snapshot == snapshots[-1] else old)
