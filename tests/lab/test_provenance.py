import subprocess

import pytest

from ttlearn.lab.records import provenance


@pytest.mark.parametrize(
    ("edited", "ending"),
    [("results/runs.csv", ""), ("untracked.txt", ""), ("src/ttlearn/basis.py", "-dirty")],
)
def test_only_a_change_outside_the_results_marks_the_commit(tmp_path, monkeypatch, edited, ending):
    def git(*arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        command = ["git", *identity, "-c", "commit.gpgsign=false", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    for name in ("results/runs.csv", "src/ttlearn/basis.py"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text("before")
    git("init")
    git("add", ".")
    git("commit", "--message", "Start")
    (tmp_path / edited).write_text("after")
    monkeypatch.setattr(provenance, "PACKAGE", tmp_path / "src/ttlearn")
    assert provenance.git_commit() == git("rev-parse", "HEAD") + ending
