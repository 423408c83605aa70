"""Small scenarios for tests."""

from pathlib import Path

import numpy as np
import yaml

from dli.scenario.loading import assemble
from dli.scenario.overrides import with_value


def document(sizes=(2, 1, 1), graph="path", **overrides):
    """A strongly monotone affine problem. `assembly__rounds=3` sets assembly.rounds."""
    random = np.random.default_rng(len(sizes))
    size = sum(sizes)
    coupling = random.uniform(-1, 1, (size, size)) / size
    result = {
        "agents": [{"id": chr(ord("a") + at), "size": size} for at, size in enumerate(sizes)],
        "graph": {"kind": graph},
        "problem": {
            "kind": "affine",
            "matrix": (2 * np.eye(size) + coupling + coupling.T).tolist(),
            "offset": random.uniform(-1, 1, size).tolist(),
            "lower": -1,
            "upper": 1,
            "start": 0.25,
        },
        "assembly": {"rounds": 2},
        "control": {"steps": 4, "eta": 0.1},
    }
    for key, value in overrides.items():
        result = with_value(result, key.replace("__", "."), value)
    return result


def scenario(*arguments, **overrides):
    return assemble(document(*arguments, **overrides), Path())


def scenario_file(folder, *arguments, name="scenario.yaml", **overrides):
    path = folder / name
    path.write_text(yaml.safe_dump(document(*arguments, **overrides)))
    return path
