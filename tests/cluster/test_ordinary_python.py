"""What a user's code can do in a script, it can do under `simulate` and under `run`."""

import signal

import pytest

from tests.processes import free_address, wait_for
from tests.scenarios import scenario_file

ORDINARY = """
import asyncio, atexit, ctypes, multiprocessing, os, pickle, signal, sqlite3
import dli

class Tariff:
    price = 2.0

def double(x):
    return 2 * x

def build():
    prices = sqlite3.connect(":memory:")
    atexit.register(lambda: print("goodbye", pickle.dumps(Tariff())))

    def price():
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        ctypes.CDLL(None).puts(b"a solver's banner")
        os.system("echo a child")
        tariff = pickle.loads(pickle.dumps(Tariff()))
        return prices.execute("select ?", [tariff.price]).fetchone()[0]

    def slope(i, u):
        if i == 0:
            return u[i] - asyncio.run(asyncio.sleep(0, price()))
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return u[i] - pool.apply(double, [price()])

    return dli.problem(slope, objective=lambda u: price())
"""
STUCK = """
import hashlib, pathlib, time
import dli

def build():
    def slope(i, u):
        pathlib.Path("computing").touch()
        WAIT

    return dli.problem(slope)
"""


def written(folder, code):
    (folder / "mine.py").write_text(code)
    problem = {"kind": "python", "entry": "mine.py:build"}
    control = {"steps": 1, "eta": 1}
    return scenario_file(folder, (1, 1), problem=problem, control=control)


@pytest.mark.parametrize("command", [["simulate"], ["run", "--workers=1"]])
def test_pickles_workers_databases_and_native_prints(spawn, tmp_path, command):
    process = spawn(*command, written(tmp_path, ORDINARY), "--json")
    summary = process.summary()
    assert (summary["u"], summary["objective"]) == ([2, 4], 2)
    for text in ("a solver's banner", "a child", "goodbye"):
        assert text in process.stderr


@pytest.mark.parametrize(
    "wait", ["time.sleep(600)", "hashlib.pbkdf2_hmac('md5', b'', b'', 2**31 - 1)"]
)
def test_a_signal_ends_an_agent_whose_step_never_returns(spawn, tmp_path, wait):
    path, address = written(tmp_path, STUCK.replace("WAIT", wait)), free_address()
    spawn("orchestrator", path, f"--listen={address}")
    agent = spawn("agent", path, f"--orchestrator={address}", "--id=a", "--id=b")
    wait_for((tmp_path / "computing").exists)
    agent.child.send_signal(signal.SIGTERM)
    agent.wait(130)
