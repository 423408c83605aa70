import json
import os
import subprocess
import sys

import pytest

from tests.processes import PATIENCE_SECONDS
from tests.scenarios import scenario_file


def dli_command(folder, *arguments, **streams):
    command = [sys.executable, "-P", "-m", "dli_cli", *arguments, scenario_file(folder, (1, 1))]
    return subprocess.run(command, cwd=folder, text=True, timeout=PATIENCE_SECONDS, **streams)


@pytest.fixture
def unread_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize("closed", [True, False])
def test_a_run_needs_no_standard_error(tmp_path, unread_pipe, closed):
    how = {"preexec_fn": lambda: os.close(2)} if closed else {"stderr": unread_pipe}
    ended = dli_command(tmp_path, "run", "--json", stdout=subprocess.PIPE, **how)
    assert (ended.returncode, json.loads(ended.stdout)["status"]) == (0, "completed")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize("command", ["simulate", "plan"])
def test_a_full_standard_output_gives_one_line(tmp_path, command):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        ended = dli_command(tmp_path, command, stdout=full, stderr=subprocess.PIPE)
    assert ended.returncode == 1
    assert ended.stderr == "error: cannot write to standard output: No space left on device\n"


def test_a_reader_that_has_left_is_no_news(tmp_path, unread_pipe):
    assert (
        dli_command(tmp_path, "simulate", stdout=unread_pipe, stderr=subprocess.PIPE).stderr == ""
    )


def test_a_terminal_gets_a_progress_bar_and_standard_output_stays_json(tmp_path):
    screen, terminal = os.openpty()
    ended = dli_command(
        tmp_path,
        "simulate",
        "--json",
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "120"},
    )
    os.set_blocking(screen, False)
    shown = os.read(screen, 1 << 16).decode()
    os.close(screen)
    os.close(terminal)
    assert json.loads(ended.stdout)["status"] == "completed"
    assert "0/4" in shown
    assert "replica error" in shown
