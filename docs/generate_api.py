"""Prints api.md, the Python reference, from the docstrings. `make generate` runs it."""

import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import dli

INTRODUCTION = """\
# Python reference

<!-- Generated from the docstrings by `make generate`. -->

These are the [public](interface.md#python) names. Get a `Definition`, `Scenario`, `Plan`, `Run` or
agent from the functions below: their constructors are not public."""

SECTIONS = {
    "Problems": ("dli", "coupled consensus split game penalised problem Definition"),
    "Plants and devices": ("dli", "plant devices.Modbus"),
    "Scenarios": ("dli", "load build Scenario Scenario.save plan Plan Plan.to_dict"),
    "Runs": (
        "dli",
        "simulate run sweep Sweep load_run Run Run.report Run.charts charts.run_figures",
    ),
    "Plug-ins": (
        "dli.extend",
        "ProblemSpec ProblemSpec.build BuildContext Problem Problem.objective Problem.violation "
        "Solver Solver.init Solver.step Exchange Traits Context Outcome Progress",
    ),
    "Errors": ("dli", "InputError RunError"),
    "External controllers": (
        "agent_service",
        "connect connect_blocking Agent Agent.assemble BlockingAgent Replica RunEnded",
    ),
}
# A docstring's line about some arguments or attributes, such as `at_most, at_least: the limits.`
_FIELD = re.compile(r"^([a-z_]+(?:, [a-z_]+)*): ", re.MULTILINE)


def call(name: str, function: Any) -> str:
    """The signature without annotations, which the docstring explains better."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def markdown(paragraph: str) -> str:
    if paragraph.startswith(">>>"):
        return f"```pycon\n{paragraph}\n```"
    if _FIELD.match(paragraph):
        paragraph = _FIELD.sub(lambda m: f"- `{m[1].replace(', ', '`, `')}`: ", paragraph)
    # As in ∇_i, where Markdown would begin italics.
    return re.sub(r"(?<![\w`])_", r"\\_", paragraph)


def entry(name: str) -> Iterator[str]:
    value = pkgutil.resolve_name(name)
    yield f"### {name}"
    if not inspect.isclass(value):
        signature = call(name.rpartition(".")[2], value)
        yield f"```text\n{textwrap.fill(signature, 72, subsequent_indent='    ')}\n```"
    yield from map(markdown, inspect.getdoc(value).split("\n\n"))


def sets() -> Iterator[str]:
    yield "## Sets"
    yield "Each is a `dli.sets.FeasibleSet`, whose `project(point)` returns the nearest point."
    rows = ["| in `dli.sets` | the set |", "| --- | --- |"]
    for name in sorted(set(dli.sets.__all__) - {"FeasibleSet"}):
        kind = getattr(dli.sets, name)
        rows.append(f"| `{call(name, kind)}` | {inspect.getdoc(kind).splitlines()[0]} |")
    yield "\n".join(rows)


def page() -> str:
    parts = [INTRODUCTION]
    for title, (package, names) in SECTIONS.items():
        parts.append(f"## {title}")
        parts += [part for name in names.split() for part in entry(f"{package}.{name}")]
    return "\n\n".join([*parts, *sets()]) + "\n"


if __name__ == "__main__":
    print(page(), end="")
