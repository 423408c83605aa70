"""The scenario's key `devices`. Only an agent of a real run ever runs their code."""

from collections.abc import Sequence
from typing import Annotated, Any, Protocol

from pydantic import Field, WithJsonSchema, model_validator

from dli.errors import InputError
from dli.inputs.fields import Section
from dli.numerics.arrays import Vector
from dli.problems.entries import Code, Params, arguments_for
from dli.problems.spec import BuildContext

_ENTRY = "devices.entry"


class Device(Protocol):
    """It may also have `close()`."""

    def read(self) -> Any: ...

    def write(self, decision: Vector) -> Any: ...


class DevicesSpec(Section):
    entry: Annotated[Any, WithJsonSchema({"type": "string"})] = Field(
        description="FILE.py:NAME. `NAME(i, **params)` returns agent i's device."
    )
    params: Params = Field({}, description="Its keyword arguments, for all agents.")
    files: list[str] = Field([], description="Other files that the code needs during a run.")
    stand_ins: str | None = Field(
        None, description="A Python program that stands in for the devices, in a Compose stack."
    )

    @model_validator(mode="before")
    @classmethod
    def _entry_alone(cls, given: object) -> object:
        return {"entry": given} if isinstance(given, str) else given


class DeviceSource:
    """`own` has each agent's own keyword arguments. Hosts may differ in all of this."""

    def __init__(self, spec: DevicesSpec, own: Sequence[Params], context: BuildContext) -> None:
        self.spec, self._own, self._context = spec, own, context
        self._code = Code(context.sources)
        self._code.locate(spec.entry, _ENTRY)
        self._code.declare(spec.files, "devices.files")
        if spec.stand_ins:
            self._code.locate(f"{spec.stand_ins}:main", "devices.stand_ins")
            del context.sources.suffixes["devices.stand_ins"]

    def opener(self, agent: int) -> Any:
        """A function that opens the agent's device. This loads the code. Raises InputError."""
        function = self._code.function(self.spec.entry, _ENTRY)
        params = self.spec.params | self._own[agent]
        arguments = arguments_for(function, self.spec.entry, params, self._context, "devices", 1)

        def opened() -> Device:
            device: Device = function(agent, **arguments)
            if not all(callable(getattr(device, name, None)) for name in ("read", "write")):
                raise InputError(f"{self.spec.entry} returned {device!r:.60}, which is no device")
            return device

        return opened
