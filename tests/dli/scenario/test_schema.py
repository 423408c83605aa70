import json
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from dli.inputs import read_yaml, typed
from dli.scenario.overrides import with_value
from dli.scenario.schema import schema

ROOT = Path(__file__).parents[3]
PUBLISHED = json.loads((ROOT / "docs" / "scenario.schema.json").read_text())


def faults(document):
    return [fault.message for fault in Draft202012Validator(PUBLISHED).iter_errors(document)]


def test_the_published_schema_is_current():
    Draft202012Validator.check_schema(PUBLISHED)
    assert schema() == PUBLISHED, "python -m dli.scenario.schema > docs/scenario.schema.json"


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.yaml")), ids=lambda path: path.stem)
def test_every_example_fits(path):
    assert not faults(typed(read_yaml(path)))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("assembly.rounds", 0),
        ("assembly.method", "gossip"),
        ("control.eta", -1),
        ("control.step", 1),
        ("problem.kind", "other"),
        ("problem.matrix", 1),
        ("version", 2),
    ],
)
def test_a_mistake_does_not_fit(key, value):
    assert faults(with_value(typed(read_yaml(ROOT / "examples" / "penalty.yaml")), key, value))
