from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class StepRequest(_message.Message):
    __slots__ = ("run", "step", "decisions", "absent", "fingerprint")
    RUN_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    DECISIONS_FIELD_NUMBER: _ClassVar[int]
    ABSENT_FIELD_NUMBER: _ClassVar[int]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    run: str
    step: int
    decisions: _containers.RepeatedCompositeFieldContainer[AgentValues]
    absent: _containers.RepeatedScalarFieldContainer[str]
    fingerprint: str
    def __init__(self, run: _Optional[str] = ..., step: _Optional[int] = ..., decisions: _Optional[_Iterable[_Union[AgentValues, _Mapping]]] = ..., absent: _Optional[_Iterable[str]] = ..., fingerprint: _Optional[str] = ...) -> None: ...

class StepResponse(_message.Message):
    __slots__ = ("measurements",)
    MEASUREMENTS_FIELD_NUMBER: _ClassVar[int]
    measurements: _containers.RepeatedCompositeFieldContainer[AgentValues]
    def __init__(self, measurements: _Optional[_Iterable[_Union[AgentValues, _Mapping]]] = ...) -> None: ...

class FollowRequest(_message.Message):
    __slots__ = ("run", "decisions", "fingerprint", "version", "period_seconds", "steps")
    RUN_FIELD_NUMBER: _ClassVar[int]
    DECISIONS_FIELD_NUMBER: _ClassVar[int]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    PERIOD_SECONDS_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    run: str
    decisions: _containers.RepeatedCompositeFieldContainer[AgentValues]
    fingerprint: str
    version: int
    period_seconds: float
    steps: int
    def __init__(self, run: _Optional[str] = ..., decisions: _Optional[_Iterable[_Union[AgentValues, _Mapping]]] = ..., fingerprint: _Optional[str] = ..., version: _Optional[int] = ..., period_seconds: _Optional[float] = ..., steps: _Optional[int] = ...) -> None: ...

class FollowResponse(_message.Message):
    __slots__ = ("measurements", "fault", "version")
    MEASUREMENTS_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    measurements: _containers.RepeatedCompositeFieldContainer[AgentValues]
    fault: str
    version: int
    def __init__(self, measurements: _Optional[_Iterable[_Union[AgentValues, _Mapping]]] = ..., fault: _Optional[str] = ..., version: _Optional[int] = ...) -> None: ...

class AgentValues(_message.Message):
    __slots__ = ("agent", "values")
    AGENT_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    agent: str
    values: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, agent: _Optional[str] = ..., values: _Optional[_Iterable[float]] = ...) -> None: ...
