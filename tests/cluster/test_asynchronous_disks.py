"""An asynchronous run on real processes, whose disks fill up or damage what they hold."""

import signal

import psutil
import pytest

import dli
from dli.schedules.replay import replay
from tests.cluster.by_hand import Cluster
from tests.cluster.test_asynchronous import ASYNCHRONOUS, takes_steps
from tests.processes import committed_steps, fetch, free_address, scrape
from tests.scenarios import scenario_file


def limit_files(process, size_bytes):
    limits = size_bytes, psutil.RLIM_INFINITY
    psutil.Process(process.child.pid).rlimit(psutil.RLIMIT_FSIZE, limits)


def damage(path, at):
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)


def endless_pair(spawn, folder):
    """The cluster, its orchestrator, and a process for both agents with its metrics' address."""
    path = scenario_file(folder, (1, 1), **ASYNCHRONOUS, control__steps="forever")
    cluster, page = Cluster(spawn, path), free_address()
    orchestrator, agents = cluster.orchestrator(), cluster.agent("a", "--id=b", f"--http={page}")
    cluster.progresses(20)
    return cluster, orchestrator, agents, page


def stopped(orchestrator):
    orchestrator.child.send_signal(signal.SIGINT)
    return orchestrator.summary(130)


@pytest.mark.prlimit
def test_disks_that_are_full_for_a_while_cost_no_step_and_no_row(spawn, tmp_path):
    cluster, orchestrator, agents, page = endless_pair(spawn, tmp_path)
    for process in (orchestrator, agents):
        limit_files(process, 1000)
    orchestrator.says("warning: cannot write to .*: File too large")
    orchestrator.says("warning: agent 'a' cannot save to .*: File too large")
    written = committed_steps(cluster.folder)
    takes_steps(page, "a", 15)
    assert committed_steps(cluster.folder) == written
    for process in (orchestrator, agents):
        limit_files(process, psutil.RLIM_INFINITY)
    cluster.progresses(20)
    summary, run = stopped(orchestrator), dli.load_run(cluster.folder)
    assert (summary["unwritten_from"], summary["record_gaps"]) == (None, [])
    assert {fault["agent"] for fault in summary["disk_faults"]} == {None, "a", "b"}
    assert run.steps["step"].tolist() == list(range(summary["steps"]))
    assert run.trajectory_steps.tolist() == list(range(summary["steps"] + 1))
    assert replay(cluster.folder).identical


@pytest.mark.prlimit
def test_a_record_that_a_full_disk_has_cut_short_says_so_and_is_completed_later(spawn, tmp_path):
    cluster, orchestrator, _, page = endless_pair(spawn, tmp_path)
    # The summary fits, and the journal does not.
    limit_files(orchestrator, 4000)
    orchestrator.says("cannot write to")
    takes_steps(page, "a", 15)
    written = committed_steps(cluster.folder)
    assert scrape(cluster.page)["dli_step",] > written + 10
    assert f"lack the steps from {written} on" in fetch(cluster.page, "/status")
    orchestrator.kill()
    orchestrator = cluster.orchestrator()
    cluster.progresses(30)
    limit_files(orchestrator, 4000)
    orchestrator.says("cannot write to")
    takes_steps(page, "a", 5)
    summary, run = stopped(orchestrator), dli.load_run(cluster.folder)
    assert written + 30 <= summary["unwritten_from"] < summary["steps"]
    assert run.steps["step"].tolist() == list(range(summary["unwritten_from"]))
    assert (summary["record_gaps"], run.steps["absent_agents"].max()) == ([], 0)


def test_a_damaged_backlog_and_a_damaged_journal_are_named_and_hide_nothing_else(spawn, tmp_path):
    cluster, orchestrator, agents, page = endless_pair(spawn, tmp_path)
    orchestrator.kill()
    takes_steps(page, "a", 10)
    agents.kill()
    # One of the last steps, which no orchestrator has seen.
    damage(next(tmp_path.glob("state-a/*.backlog.0")), -1000)
    damage(cluster.folder / "journal.bin", 300)
    cluster.agent("a", "--id=b").says("warning: found its backlog damaged")
    orchestrator = cluster.orchestrator()
    orchestrator.says("warning: journal.bin is damaged in 1 place")
    cluster.progresses(30)
    summary = stopped(orchestrator)
    [gap] = summary["record_gaps"]
    assert gap["first_step"] == gap["last_step"]
    assert f"agent {gap['agent']!r} found its backlog damaged" in " ".join(summary["warnings"])
    assert "overflowed" not in " ".join(summary["advice"])
    replayed = replay(cluster.folder)
    assert (replayed.identical, replayed.recorded) == (None, summary["journal_entries"] - 1)
    assert replayed.reason.startswith("journal.bin is damaged in 1 place")
