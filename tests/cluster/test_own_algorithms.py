"""The two examples of neighbour algorithms, against plain numpy loops and on real processes."""

import networkx as nx
import numpy as np
import pytest

import dli
from tests.cluster.checks import assert_simulators_bits
from tests.processes import EXAMPLES, progresses

ADJACENCY = nx.to_numpy_array(nx.cycle_graph(6))
LAPLACIAN = 2 * np.eye(6) - ADJACENCY
SAMPLES = np.array([np.random.default_rng(i).normal(size=(10, 3)) for i in range(6)])
LABELS = np.sin(SAMPLES @ [1, 2, 3])
HESSIANS = np.einsum("isa,isb->iab", SAMPLES, SAMPLES) / 10
PULLS = np.einsum("isa,is->ia", SAMPLES, LABELS) / 10


def gradient_tracking():
    weights = (np.eye(6) + ADJACENCY) / 3
    x = y = slopes = np.zeros((6, 3))
    while True:
        yield np.hstack([x, y])
        x, before = weights @ x - 0.1 * y, slopes
        slopes = np.einsum("iab,ib->ia", HESSIANS, x) - PULLS
        y = weights @ y + slopes - before


def admm():
    inverses = np.linalg.inv(HESSIANS + 1.2 * np.eye(3))
    x = multipliers = np.zeros((6, 3))
    while True:
        yield x
        x = np.einsum("iab,ib->ia", inverses, PULLS - multipliers + 0.3 * (2 * x + ADJACENCY @ x))
        multipliers = multipliers + 0.3 * LAPLACIAN @ x


LOOPS = {"gradient-tracking": gradient_tracking, "neighbour-admm": admm}


@pytest.mark.parametrize("example", LOOPS)
def test_an_example_follows_its_textbook_loop_to_the_central_answer(example):
    run = dli.simulate(EXAMPLES / f"{example}.yaml")
    for u, expected in zip(run.trajectory, LOOPS[example](), strict=False):
        assert np.abs(u - expected.ravel()).max() < 1e-12
    best = np.linalg.lstsq(SAMPLES.reshape(-1, 3), LABELS.ravel())[0]
    assert all(block[:3] == pytest.approx(best, abs=1e-6) for block in run.blocks.values())
    assert not run.steps["error"].any()


@pytest.mark.parametrize("example", LOOPS)
def test_an_example_sends_its_block_alone_and_survives_a_kill_bitwise(example, spawn, tmp_path):
    folder, path = tmp_path / "killed", EXAMPLES / f"{example}.yaml"
    steps = "--set=control.steps=40"
    run = spawn("run", path, "--workers=2", "--out", folder, steps, "--set=control.period=50ms")
    progresses(folder)
    run.agent("0").kill()
    run.wait()
    killed, simulated = assert_simulators_bits(folder)
    assert killed.summary["recoveries"] >= 1
    assert killed.summary["exact"]

    spawn("run", path, "--out=calm", steps).wait()
    calm, _ = assert_simulators_bits(tmp_path / "calm")
    assert np.array_equal(calm.edges["bytes_sent"], simulated.edges["bytes_sent"])
    assert calm.edges["bytes_sent"].max() <= 40 * (calm.blocks["0"].nbytes + 64)
