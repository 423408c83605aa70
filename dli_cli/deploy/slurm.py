"""`dli deploy slurm`: a batch script, and the folder that its tasks share."""

import shlex
import sys
from pathlib import Path

from dli.errors import InputError
from dli.graphs.placement import pack
from dli.runtime.memory_budget import require_messages_fit
from dli.scenario import Scenario
from dli_cli.deploy import bundle
from dli_cli.deploy.certificates import issue
from dli_cli.deploy.members import slug
from dli_cli.launch.job_folder import JobFolder

_SCRIPT, _LOG = "job.sbatch", "job.log"
# Slurm reads these in the name of a log as patterns, or as the end of the line.
_UNSAFE = "%\\\n\r"


def write_slurm(scenario: Scenario, out: Path | None, *, workers: int | None) -> list[str]:
    """Write the job's folder, and return lines to print."""
    name = slug(scenario.name) or "run"
    out = out or Path(f"{name}-slurm")
    home = out.absolute()
    if unsafe := [sign for sign in _UNSAFE if sign in str(home)]:
        raise InputError(f"Slurm cannot log to a path with {unsafe[0]!r}", file=home, key="--out")
    if scenario.has_controllers:
        raise InputError(
            "external controllers need addresses that a batch job does not have; "
            "use `dli deploy hosts`",
            file=scenario.path,
            key="problem.kind",
        )
    if scenario.has_plant_process:
        raise InputError(
            "needs an address, which a batch job does not have; use `dli run` inside one task, "
            "or `dli deploy hosts`",
            file=scenario.path,
            key="plant.entry",
        )
    groups = pack(scenario.graph, workers)
    require_messages_fit(scenario, groups)
    tasks = len(groups) + 1
    with bundle.staged(out) as folder:
        job = JobFolder(folder)
        bundle.write_scenario(scenario, job.scenario.parent)
        job.write_groups([scenario.graph.names(group) for group in groups])
        job.keys.mkdir(mode=0o700)
        issue(scenario, groups, job.keys, folders=[job.keys_of(r).name for r in range(1, tasks)])
        (job.keys / ".gitignore").write_text("*\n")
        script = bundle.render(
            "slurm/job.sbatch.j2",
            name=f"dli-{name}",
            tasks=tasks,
            log=shlex.quote(str(home / _LOG)),
            command=shlex.join([sys.executable, "-P", "-m", "dli_cli", "task", str(home)]),
        )
        (folder / _SCRIPT).write_text(script, encoding="utf-8")
    return [
        f"wrote {out / _SCRIPT}, for {tasks:,} tasks, of which one is the orchestrator",
        f"next:    sbatch {shlex.quote(str(out / _SCRIPT))}",
        f"or:      mpiexec -n {tasks} dli task {shlex.quote(str(out))}",
        f"log:     {out / _LOG}",
        f"results: dli report {shlex.quote(str(JobFolder(out).run))}",
    ]
