"""A sweep on another cluster, and in a folder that several nodes share."""

import fcntl
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from dli_cli.sweep.folder import SweepFolder
from dli_cli.sweep.pools import SlurmPool
from dli_cli.sweep.work_queue import WorkQueue
from tests.scenarios import scenario_file

# Slurm needs an accounting database for a second cluster, so these stand in for its commands.
_COMMANDS = {
    "sbatch": 'touch "$0.job"; echo "41;far"',
    "squeue": """case "$*" in *--clusters=far*) echo "CLUSTER: far"
        if [ -e "${0%/*}/sbatch.job" ]; then echo "41_[0-1]"; fi;; esac""",
    "scancel": 'case "$*" in *--clusters=far*) rm "${0%/*}/sbatch.job";; esac',
}


def test_a_job_on_another_cluster_is_followed_and_cancelled_by_any_command(tmp_path, monkeypatch):
    for name, script in _COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    queue = WorkQueue(tmp_path)

    def pool():
        return SlurmPool(2, 1, ["--clusters=near,far"])

    assert pool().start(queue, 2).startswith("Slurm job 41 on far,")
    assert pool().busy(queue)
    pool().stop(queue)
    assert not pool().busy(queue)


@pytest.mark.parametrize("missed", ["runs", "runs/0001", "runs/0001/summary.json"])
def test_a_summary_is_found_though_its_name_was_missing_before(tmp_path, monkeypatch, missed):
    """An NFS client takes a name as missing until the folder that holds it is opened again."""
    (tmp_path / "runs/0001").mkdir(parents=True)
    (tmp_path / "runs/0001/summary.json").write_text('{"status": "completed"}')
    missing = {tmp_path / missed}

    def cached(call):
        def look(path):
            if missing & {path, *path.parents}:
                raise FileNotFoundError(path)
            missing.difference_update([name for name in missing if name.parent == path])
            return call(path)

        return look

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", cached(os.scandir))
        patch.setattr(Path, "read_bytes", cached(Path.read_bytes))
        summary = SweepFolder(tmp_path).summary(SimpleNamespace(number=1))
    assert summary == {"status": "completed"}


def test_a_sweep_is_locked_by_a_file_since_nfs_shares_no_lock_on_a_folder(spawn, tmp_path):
    sweep = "sweep", scenario_file(tmp_path), "--simulate", "--out=s"
    (tmp_path / "s").mkdir()
    with (tmp_path / "s/.lock").open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert "another sweep is using it" in spawn(*sweep).wait(2).stderr
    spawn(*sweep).wait()
