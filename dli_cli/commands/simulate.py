"""`dli simulate`."""

import sys
from contextlib import redirect_stdout

from dli_cli.commands.options import AsJson, Overrides, RunFolder, ScenarioFile, load_scenario
from dli_cli.terminal.progress import StepProgress
from dli_cli.terminal.summary import conclude


def command(
    path: ScenarioFile, overrides: Overrides = None, out: RunFolder = None, as_json: AsJson = False
) -> None:
    """Run a scenario in one process, without sockets.

    The results are bitwise identical to those of `dli run`. With a `network:` section, the time
    reported is a forecast for that network, and nothing waits for it.
    """
    from dli.certificate.statements import needless_rounds
    from dli.record.files import new_folder
    from dli.simulator import Simulation

    scenario = load_scenario(path, overrides)
    with redirect_stdout(sys.stderr):
        simulation = Simulation(scenario)
        folder = new_folder(out, scenario.name)
        if note := needless_rounds(simulation.plan):
            print(f"note: {note}", file=sys.stderr)
        with StepProgress(scenario.name, simulation.plan.settings.steps) as progress:
            summary = simulation.run(folder, progress.step)
    conclude(summary, as_json)
