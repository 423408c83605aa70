import json
import os
import shutil
import subprocess
import sys

import pytest

import dli
from dli_cli.paper.published import agrees
from tests.dli.methods.cases import EXAMPLES


def reproduce(*arguments, examples=EXAMPLES, cwd=None):
    """The command, reading its examples from a folder of the test's choice."""
    program = (
        "import pathlib, sys, dli_cli.bundled, dli_cli.main; examples = sys.argv.pop(1);"
        "dli_cli.bundled.bundled = lambda name: pathlib.Path(examples); dli_cli.main.main()"
    )
    command = [sys.executable, "-c", program, *map(os.fspath, [examples, "reproduce", *arguments])]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd)


def test_every_published_figure_is_reproduced_and_drawn(tmp_path):
    done = reproduce("--simulate", "--json", "--out", tmp_path)
    result = json.loads(done.stdout)
    assert (done.returncode, result["matches"], result["mode"]) == (0, True, "simulated")
    assert [figure["matches"] for figure in result["figures"]] == [True] * 57
    assert dli.load_run(tmp_path / "B_mixing").plan["method"] == "mixing"
    assert (tmp_path / "figures.html").read_text().count("<figure data-name=") == 15


def test_other_inputs_give_a_mismatch_and_leave_nothing_behind(tmp_path):
    examples = shutil.copytree(EXAMPLES, tmp_path / "examples")
    changes = {"b": ("penalty: 80", "penalty: 80.1"), "c": ("steps: 1500", "steps: 15")}
    for letter, change in changes.items():
        path = examples / f"paper-{letter}.yaml"
        path.write_text(path.read_text().replace(*change))
    done = reproduce("--simulate", examples=examples, cwd=tmp_path)
    verdicts = {line.split()[0]: line.split()[-1] for line in done.stdout.splitlines() if line}
    assert done.returncode == 1
    assert (verdicts["sigma"], verdicts["C_e"]) == ("ok", "DIFFERS")
    assert "B.lipschitz" in done.stderr
    assert list(tmp_path.iterdir()) == [examples]


def test_a_folder_in_use_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    done = reproduce("--simulate", "--out", tmp_path)
    assert done.returncode == 2
    assert "is not empty" in done.stderr


@pytest.mark.parametrize(
    ("printed", "ours", "expected"),
    [
        ("0.580", 0.57972, True),
        ("0.580", 0.5794, False),
        ("9", 9.001, False),
        ("0", 1e-4, False),
        ("0.1", float("nan"), False),
        ("sqrt(3)", 3**0.5, True),
        ("sqrt(3)", 1.732, False),
        ("1, 0", [1, 0], True),
        ("1, 0", [1, 1], False),
        ("1, 0", [1], False),
    ],
)
def test_a_figure_agrees_only_to_the_digits_printed(printed, ours, expected):
    assert agrees(printed, ours) == expected
