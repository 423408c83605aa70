"""`dli.run` and `dli.sweep`, which start real processes from Python."""

import asyncio
import os
import sys
import threading

import networkx as nx
import numpy as np
import pytest
from jupyter_client.manager import start_new_kernel

import dli

WEIGHTS = [1.0, 2.0, 4.0]


def cost(i, x):
    return WEIGHTS[i] * x**2


def dispatch(**sections):
    problem = dli.coupled(cost, sets=dli.sets.Box(0, 5), equal_to=7)
    return dli.build(nx.path_graph(3), problem, **sections)


class Notebook:
    def __init__(self, folder):
        self.kernel, self.client = start_new_kernel(cwd=str(folder), startup_timeout=120)

    def cell(self, code, interrupt_on=None):
        """What the cell shows, by MIME type, or the name of its exception."""
        shown = {}

        def note(message):
            content = message["content"]
            shown.update(content.get("data", {}))
            if interrupt_on and interrupt_on in content.get("text", ""):
                self.kernel.interrupt_kernel()

        reply = self.client.execute_interactive(code, output_hook=note, timeout=150)["content"]
        return shown if reply["status"] == "ok" else reply["ename"]


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)  # noqa: PTH120
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    opened = Notebook(tmp_path)
    yield opened
    opened.client.stop_channels()
    opened.kernel.shutdown_kernel(now=True)


def test_a_notebook_runs_its_own_functions_on_processes_and_can_interrupt_them(notebook, tmp_path):
    (tmp_path / "tariff.py").write_text("def price(i):\n    return 3.0**i\n")
    notebook.cell(
        "import networkx as nx, dli, tariff\n"
        "def cost(i, x):\n    return tariff.price(i) * x**2\n"
        "problem = dli.coupled(cost, equal_to=4)\n"
        "graph = nx.path_graph(['<b>', 'c'])"
    )
    shown = notebook.cell("run = dli.run(dli.build(graph, problem), 'kept'); run")
    assert "converged" in shown["text/html"]
    assert "&lt;b&gt;</th><td" in shown["text/html"]
    run = dli.load_run(tmp_path / "kept")
    assert run.summary["mode"] == "network"
    np.testing.assert_allclose(run.u, [3, 1], atol=1e-5)
    assert notebook.cell("len(dli.charts.run_figures([run])) > 0") == {"text/plain": "True"}
    notebook.cell("run.report()")
    assert (tmp_path / "kept" / "report.html").is_file()

    endless = "dli.build(graph, problem, control={'steps': 'forever'})"
    shown = notebook.cell(f"dli.run({endless}, workers=1).status", interrupt_on="live page")
    assert shown == {"text/plain": "'interrupted'"}


def test_a_closed_loop_in_memory_runs_inside_an_event_loop_as_it_is_simulated(tmp_path):
    plant = dli.plant(lambda step, blocks, x: (x, 0.5 * x + np.concatenate(blocks)), np.ones(2))
    problem = dli.problem(update=lambda i, block, u, measured: -0.1 * WEIGHTS[i] * measured)
    scenario = dli.build(nx.path_graph(2), problem, plant=plant, control={"steps": 4})

    async def inside():
        return dli.run(scenario, workers=1)

    run = asyncio.run(inside())
    assert (run.status, run.folder) == ("completed", None)
    np.testing.assert_array_equal(run.trajectory, dli.simulate(scenario).trajectory)
    assert run.report(tmp_path / "page.html").stat().st_size


def test_what_cannot_be_sent_to_a_process_is_refused_with_the_reason():
    lock = threading.Lock()
    problem = dli.coupled(lambda i, x: lock.locked() + x**2, equal_to=1)
    with pytest.raises(dli.InputError, match=r"problem: .*another process .*_thread.lock"):
        dli.run(dli.build(nx.path_graph(2), problem))


def test_a_sweep_takes_values_as_python_has_them(tmp_path):
    vary = {"control.tolerance": np.array([1e-2, 1e-7]), "network.delay": ["1ms"]}
    sweep = dli.sweep(dispatch(), vary, simulate=True, out=tmp_path / "sweep")
    varied = [(row["control.tolerance"], row["network.delay"]) for row in sweep.table]
    assert varied == [(1e-2, "1ms"), (1e-7, "1ms")]
    assert [run.summary["settings"]["tolerance"] for run in sweep.runs] == [1e-2, 1e-7]
    np.testing.assert_allclose(sweep.runs[1].u, [4, 2, 1], atol=1e-5)
    assert (sweep.folder / "report.html").is_file()


def test_bad_input_to_a_command_is_raised(tmp_path):
    with pytest.raises(dli.InputError, match=r"^control.stepz: .*'steps'"):
        dli.sweep(dispatch(), {"control.stepz": [1]}, out=tmp_path)
    with pytest.raises(dli.InputError, match="should be a list of values"):
        dli.sweep(dispatch(), {"control.steps": 5})
