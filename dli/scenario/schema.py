"""The JSON Schema of a scenario file, for editors: `python -m dli.scenario.schema` prints it."""

import json
import math
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from dli.inputs.fields import Section
from dli.methods import METHODS
from dli.problems import KINDS
from dli.scenario.spec import VERSION, ScenarioSpec

# pydantic leaves a bound under its own name when a validator wraps the type.
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


class _Untitled(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def schema() -> dict[str, Any]:
    models: list[type[Section]] = [ScenarioSpec, *KINDS.values()]
    references, shared = models_json_schema(
        [(model, "validation") for model in models], schema_generator=_Untitled
    )
    definitions = _standard(shared["$defs"])
    root = definitions.pop(ScenarioSpec.__name__)
    root["properties"]["version"]["const"] = VERSION
    root["properties"]["problem"] = {
        "type": "object",
        "required": ["kind"],
        "properties": {"kind": {"enum": list(KINDS)}},
        "allOf": [
            {
                "if": {"properties": {"kind": {"const": kind}}, "required": ["kind"]},
                "then": references[KINDS[kind], "validation"],
            }
            for kind in KINDS
        ],
    }
    definitions["AssemblySpec"]["properties"]["method"]["enum"] = [*METHODS, "auto"]
    definitions["AgentSpec"] = {"anyOf": [definitions["AgentSpec"], {"type": ["string", "number"]}]}
    return {
        "$schema": _Untitled.schema_dialect,
        **root,
        "title": "dli scenario",
        "$defs": definitions,
    }


def _standard(value: Any) -> Any:
    """With JSON Schema's names for bounds, and without the infinities that JSON cannot hold."""
    if isinstance(value, dict):
        return {
            _BOUNDS.get(key, key): _standard(item)
            for key, item in value.items()
            if not (isinstance(item, float) and math.isinf(item))
        }
    return [_standard(item) for item in value] if isinstance(value, list) else value


if __name__ == "__main__":
    print(json.dumps(schema(), indent=1))
