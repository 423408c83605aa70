"""The asynchronous mode: deadlines through faults, a rough network, a cloud, 1,000 schedules."""

import time
from pathlib import Path

import numpy as np
import yaml

import dli
from benchmarks import problems, schedules, watching
from benchmarks.harness import DLI, Bench, output, row, verdict
from dli.numerics.formatting import duration
from dli.schedules.replay import replay

_PERIOD, _STEPS = 0.05, 600
# Each update notes when it ran, so the figures do not rest on the record.
_LOGGED = """
import time
import numpy as np
import dli

def build(log):
    def pull(i, u, step):
        with open(f"{log}.{i}", "a") as lines:
            lines.write(f"{step} {time.monotonic()}\\n")
        return 2 * u[i] + u.mean() - i

    return dli.problem(pull)
"""


def deadlines(bench: Bench) -> None:
    """On a ring of five, agent 1 is frozen, agent 3 is killed, and then the orchestrator."""
    best = np.linalg.solve(2 * np.eye(5) + 0.2, np.arange(5.0))
    lost = {}
    for barrier in ("round", "step", "none"):
        folder, logs = _through_faults(bench, barrier)
        run = dli.load_run(folder / "run")
        assert np.abs(run.u - best).max() < 1e-9, run.u
        # Against a clock that began with the agent's first steps, and never stopped.
        delays = [log[:, 1] - _PERIOD * log[:, 0] for log in logs]
        late = max((each[1:] - each[1:20].min()).max() for each in delays)
        lost[barrier] = max(np.median(each[-20:]) - np.median(each[1:20]) for each in delays)
        gap = max(np.diff(log[1:, 1]).max() for log in logs)
        work = f"`barrier: {barrier}`, three healthy agents of five at 50 ms"
        text = f"{duration(max(lost[barrier], 0))} lost, longest pause {duration(gap)}"
        if barrier != "none":
            row(work, text)
            continue
        missed = sum(_STEPS - len(log) for log in logs)
        text += f", latest step {duration(late)} late, {missed} missed"
        against = f"round: {duration(lost['round'])}, step: {duration(lost['step'])}"
        row(work, text, against, target=verdict("≤ 50 ms late", late <= _PERIOD and not missed))
        whole = not run.summary["record_gaps"] and bool(replay(run.folder).identical)
        row(
            "its record is whole, and its replay identical",
            str(whole),
            target=verdict("yes", whole),
        )


def _through_faults(bench: Bench, barrier: str) -> tuple[Path, list[np.ndarray]]:
    folder = bench.path()
    folder.mkdir()
    (folder / "logged.py").write_text(_LOGGED)
    document = {
        "agents": {"count": 5},
        "graph": {"kind": "ring"},
        "problem": {"kind": "python", "entry": "logged.py:build", "params": {"log": f"{folder}/t"}},
        "assembly": {"method": "flood"},
        "control": {"period": _PERIOD, "steps": _STEPS, "eta": 0.1},
        "runtime": {"barrier": barrier, "timeout": 120},
    }
    (path := folder / "five.yaml").write_text(yaml.safe_dump(document))
    with watching.cluster(path, folder, "01234") as cluster:
        watching.wait_until(lambda: cluster.recorded_bytes() and cluster.steps() > 40)
        cluster.agents["1"].suspend()
        time.sleep(2)
        cluster.agents["1"].resume()
        time.sleep(1)
        cluster.agents["3"].kill()
        cluster.agents["3"].wait()
        cluster.agents["3"] = cluster.agent("3")
        time.sleep(4)
        cluster.restart_orchestrator(10)
        watching.peak_bytes([cluster.orchestrator, *cluster.agents.values()])
    return folder, [np.loadtxt(folder / f"t.{agent}") for agent in (0, 2, 4)]


def dispatch(bench: Bench) -> None:
    """A ring of 20, cut in two for five seconds."""
    outages = [{"between": edge, "from": "2s", "until": "7s"} for edge in ([0, 1], [10, 11])]
    network = {"delay": "10ms", "jitter": "10ms", "loss": 0.3, "outages": outages}
    for directed in (False, True):
        steps, distances = [], []
        for seed in range(bench.repeats):
            case = problems.dispatch(seed)
            run = dli.simulate(
                case.scenario(
                    {"kind": "ring", "directed": directed},
                    network=network | {"seed": seed},
                    runtime={"barrier": "none"},
                    control={"period": _PERIOD, "steps": 5000},
                )
            )
            steps.append(run.summary["steps"])
            distances.append(case.distance(run.u))
        row(
            f"dispatch on a {'directed ' * directed}ring of 20, with 30% loss and a partition",
            f"{min(steps):,} to {max(steps):,} steps, {max(distances):.2g} from the optimum",
            target=verdict("≤ 1e-6", max(distances) <= 1e-6),
        )


def seeded_schedules(bench: Bench) -> None:
    """`check` raises unless the bound holds, memory is bounded and the replay is identical."""
    rows = sum(map(schedules.check, range(1000)))
    row("1,000 schedules of faults", f"the bound held in {rows:,} steps; all replays identical")


def cloud(bench: Bench) -> None:
    """The sun falls to 30% over two minutes, and after 20 s comes back as fast, unwatched."""
    # At 50 ms, the agents and the power flow need more than two cores.
    period, begins, ends = 0.2, 200, 1500
    sun = np.interp(np.arange(1700), [begins, 800, 900, ends], [1, 0.3, 0.3, 1])
    folder, profile = bench.path(), bench.path(".csv")
    profile.write_text("load,generation\n" + "".join(f"1,{share}\n" for share in sun))
    flags = ("--closed-loop", "--model-error=0.2", f"--profile={profile}", "--profile-minutes=1")
    output(*DLI, "grid", "import", "simbench:1-LV-rural1--2-no_sw", "--out", folder, *flags)
    path = folder / "scenario.yaml"
    document = yaml.safe_load(path.read_text())
    document["runtime"] = {"barrier": "none", "join_timeout": 240}
    document["control"]["period"] = period
    document["plant"]["address"] = watching.free_address()
    path.write_text(yaml.safe_dump(document))
    scenario = dli.load(path)
    plant = watching.start("plant", path, f"--listen={document['plant']['address']}")
    try:
        with watching.cluster(path, folder, scenario.ids) as cluster:
            watching.wait_until(lambda: cluster.recorded_bytes() and cluster.steps() > begins - 60)
            cluster.restart_orchestrator((ends - begins + 100) * period)
            watching.peak_bytes([cluster.orchestrator, *cluster.agents.values()])
    finally:
        plant.kill()
        plant.wait()
    run = dli.load_run(folder / "run")
    settled = run.measured_steps >= begins - 100
    news = np.hstack([rows[settled, 1:] for rows in run.measured.values()])
    voltages, currents = zip(*map(scenario.problem.meters.read, news), strict=True)
    loading, voltage = 100 * np.abs(currents).max(), np.max(voltages)
    row(
        "the LV feeder through a cloud, with the orchestrator down",
        f"at most {loading:.1f}% and {voltage:.4f} p.u.; "
        f"{sum(run.summary['missed_deadlines'].values())} missed deadlines; "
        f"replay identical: {replay(run.folder).identical}",
        "no control: 300%",
        target=verdict("≤ 101% and ≤ 1.0505 p.u.", loading <= 101 and voltage <= 1.0505),
    )
