from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Frame(_message.Message):
    __slots__ = ("attempt", "step", "round", "values", "labels", "greeting", "probe", "more_parts", "blocks")
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    GREETING_FIELD_NUMBER: _ClassVar[int]
    PROBE_FIELD_NUMBER: _ClassVar[int]
    MORE_PARTS_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    attempt: int
    step: int
    round: int
    values: bytes
    labels: bytes
    greeting: Greeting
    probe: Probe
    more_parts: int
    blocks: Blocks
    def __init__(self, attempt: _Optional[int] = ..., step: _Optional[int] = ..., round: _Optional[int] = ..., values: _Optional[bytes] = ..., labels: _Optional[bytes] = ..., greeting: _Optional[_Union[Greeting, _Mapping]] = ..., probe: _Optional[_Union[Probe, _Mapping]] = ..., more_parts: _Optional[int] = ..., blocks: _Optional[_Union[Blocks, _Mapping]] = ...) -> None: ...

class Blocks(_message.Message):
    __slots__ = ("labels", "values")
    LABELS_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    labels: bytes
    values: bytes
    def __init__(self, labels: _Optional[bytes] = ..., values: _Optional[bytes] = ...) -> None: ...

class Greeting(_message.Message):
    __slots__ = ("protocol", "run", "agents", "incarnation", "refusal", "address")
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    AGENTS_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    protocol: int
    run: str
    agents: _containers.RepeatedScalarFieldContainer[int]
    incarnation: int
    refusal: str
    address: str
    def __init__(self, protocol: _Optional[int] = ..., run: _Optional[str] = ..., agents: _Optional[_Iterable[int]] = ..., incarnation: _Optional[int] = ..., refusal: _Optional[str] = ..., address: _Optional[str] = ...) -> None: ...

class Probe(_message.Message):
    __slots__ = ("token", "echo")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    ECHO_FIELD_NUMBER: _ClassVar[int]
    token: int
    echo: bool
    def __init__(self, token: _Optional[int] = ..., echo: _Optional[bool] = ...) -> None: ...
