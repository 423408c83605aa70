"""The scenario's key `plant`. Its code runs only in the processes that need the plant itself."""

from copy import copy
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import Field, WithJsonSchema, field_serializer, model_validator

from dli.errors import InputError
from dli.inputs.fields import Section
from dli.plants.plant import Plant
from dli.problems.entries import IN_MEMORY, Code, Params, arguments_for, require_saved
from dli.problems.spec import BuildContext

_ENTRY, _FILES = "plant.entry", "plant.files"


class PlantSpec(Section):
    entry: Annotated[Any, WithJsonSchema({"type": "string"})] = Field(
        None, description="FILE.py:FUNCTION, which returns dli.plant(...)."
    )
    params: Params = Field({}, description="The function's keyword arguments.")
    files: list[str] = Field([], description="Other files that the code needs during a run.")
    address: str | None = Field(
        None, description="HOST:PORT. Without `entry`, another program serves the plant there."
    )

    @model_validator(mode="before")
    @classmethod
    def _entry_alone(cls, given: object) -> object:
        return {"entry": given} if isinstance(given, str | Plant) else given

    @model_validator(mode="after")
    def _has_a_source(self) -> Self:
        if self.entry is None and (self.address is None or self.params or self.files):
            raise ValueError(
                "should have an `entry`, as in plant.py:build, or only the `address` of a "
                "program that serves it"
            )
        return self

    @field_serializer("entry")
    def _saved_entry(self, entry: object) -> str:
        return IN_MEMORY if isinstance(entry, Plant) else str(entry)


class PlantSource:
    """A scenario's plant. Agents and the orchestrator compare its code, and never run it."""

    def __init__(self, spec: PlantSpec, context: BuildContext, may_misread: bool) -> None:
        self._may_misread = may_misread
        # Once the plant is built, its `files` also name those that were read to build it.
        self.spec = spec
        self._context = context
        self._code = code = Code(context.sources)
        if not (self.is_outside or isinstance(spec.entry, Plant)):
            require_saved(spec.entry, _ENTRY)
            code.locate(spec.entry, _ENTRY)
            context.sources.digests["plant"] = code.digest(spec.params)
            code.declare(spec.files, _FILES)

    @property
    def is_outside(self) -> bool:
        """Whether another program serves the plant, at `spec.address`."""
        return self.spec.entry is None

    def check(self) -> None:
        """Build the plant if it is ours, which finds its faults and the files that it reads."""
        if not self.is_outside:
            _ = self.plant

    @cached_property
    def plant(self) -> Plant:
        """Raises InputError."""
        plant = copy(self._built())
        plant.may_misread = self._may_misread
        return plant

    def _built(self) -> Plant:
        spec, code, sources = self.spec, self._code, self._context.sources
        if self.is_outside:
            raise InputError(
                f"is missing, so only a run on a network can use the plant at {spec.address}",
                key=_ENTRY,
            )
        if isinstance(spec.entry, Plant):
            return spec.entry
        known = set(code.files)
        function = code.function(spec.entry, _ENTRY)
        arguments = arguments_for(function, spec.entry, spec.params, self._context, "plant")
        with code.running(_ENTRY):
            built = function(**arguments)
        if not isinstance(built, Plant):
            raise InputError(
                f"{spec.entry} returned {built!r:.60}; return dli.plant(...)", key=_ENTRY
            )
        read = sorted(code.files - known)
        sources.files |= {f"{_FILES}.{at}": path for at, path in enumerate(read, len(spec.files))}
        self.spec = spec.model_copy(update={"files": [*spec.files, *map(str, read)]})
        return built
