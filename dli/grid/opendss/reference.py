"""OpenDSS's own reading of a user's script, with which each import is compared."""

from collections.abc import Mapping
from dataclasses import replace

from dli.errors import InputError, listing
from dli.grid.opendss import circuit
from dli.grid.opendss.engine import Engine, new_engine
from dli.grid.opendss.script import Script

# In p.u., and as a share of a rating.
_AGREEMENT = 1e-6


def require_agreement(engine: Engine, script: Script) -> None:
    """Raise `InputError` unless the user's own words give the solution that `engine` holds."""
    reference = new_engine()
    circuit.build(reference, replace(script, commands=script.as_written))
    circuit.solve(reference)
    ours, theirs = _solution(engine), _solution(reference)
    if differing := _differing(ours, theirs):
        raise InputError(
            f"dli reads this script otherwise than OpenDSS does, at {listing(differing, 3)}; "
            "in OpenDSS, write it out with Save Circuit, and import that"
        )


def _solution(engine: Engine) -> dict[str, float]:
    solution = {f"bus {node}": pu for node, pu in circuit.per_unit(engine).items()}
    branches = engine.PDElements
    for name, percent in zip(branches.AllNames(), branches.AllPctNorm(), strict=False):
        solution[name.lower()] = percent / 100
    return solution


def _differing(ours: Mapping[str, float], theirs: Mapping[str, float]) -> list[str]:
    return [
        name
        for name in {**ours, **theirs}
        if name not in ours or name not in theirs or abs(ours[name] - theirs[name]) > _AGREEMENT
    ]
