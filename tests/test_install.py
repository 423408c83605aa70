"""The package as a user gets it: installed in a clean environment, away from the checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.timeout(600)
def test_the_wheel_and_a_git_install_each_run_the_papers_experiment(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTHON")}

    def run(*command, cwd=tmp_path):
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", ROOT)
    [wheel] = (tmp_path / "dist").glob("*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    python, dli = tmp_path / "env/bin/python", tmp_path / "env/bin/dli"
    pip = (sys.executable, "-m", "pip", "--python", python)

    for name, source in (("wheel", wheel), ("git", f"git+{ROOT.as_uri()}")):
        run(*pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", source)
        folder = tmp_path / name
        folder.mkdir()
        run(dli, "init", "paper-b", cwd=folder)
        summary = json.loads(run(dli, "run", "paper-b.yaml", "--json", cwd=folder))
        assert round(summary["objective"], 4) == 0.1216
        [site] = (tmp_path / "env/lib").glob("*/site-packages")
        for package in ("dli", "dli_cli", "agent_service", "orchestrator", "plant_service"):
            assert (site / package / "py.typed").exists()
        run(*pip, "uninstall", "--yes", "dli-assembly")
        assert not dli.exists()
