from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class DescribeRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class DescribeResponse(_message.Message):
    __slots__ = ("blocks",)
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    blocks: _containers.RepeatedCompositeFieldContainer[Block]
    def __init__(self, blocks: _Optional[_Iterable[_Union[Block, _Mapping]]] = ...) -> None: ...

class Block(_message.Message):
    __slots__ = ("agent", "offset", "size", "writable")
    AGENT_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    WRITABLE_FIELD_NUMBER: _ClassVar[int]
    agent: str
    offset: int
    size: int
    writable: bool
    def __init__(self, agent: _Optional[str] = ..., offset: _Optional[int] = ..., size: _Optional[int] = ..., writable: _Optional[bool] = ...) -> None: ...

class AssembleRequest(_message.Message):
    __slots__ = ("agent", "block", "step")
    AGENT_FIELD_NUMBER: _ClassVar[int]
    BLOCK_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    agent: str
    block: _containers.RepeatedScalarFieldContainer[float]
    step: int
    def __init__(self, agent: _Optional[str] = ..., block: _Optional[_Iterable[float]] = ..., step: _Optional[int] = ...) -> None: ...

class AssembleResponse(_message.Message):
    __slots__ = ("step", "replica", "error_bound", "age_seconds", "stale")
    STEP_FIELD_NUMBER: _ClassVar[int]
    REPLICA_FIELD_NUMBER: _ClassVar[int]
    ERROR_BOUND_FIELD_NUMBER: _ClassVar[int]
    AGE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    step: int
    replica: _containers.RepeatedScalarFieldContainer[float]
    error_bound: float
    age_seconds: _containers.RepeatedScalarFieldContainer[float]
    stale: _containers.RepeatedScalarFieldContainer[bool]
    def __init__(self, step: _Optional[int] = ..., replica: _Optional[_Iterable[float]] = ..., error_bound: _Optional[float] = ..., age_seconds: _Optional[_Iterable[float]] = ..., stale: _Optional[_Iterable[bool]] = ...) -> None: ...

class FinishRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class FinishResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
