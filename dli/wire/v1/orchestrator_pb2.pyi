from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class JoinRequest(_message.Message):
    __slots__ = ("hello", "status", "arrival", "report", "leave", "replicas_piece", "goodbye", "entries")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    ARRIVAL_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    LEAVE_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_PIECE_FIELD_NUMBER: _ClassVar[int]
    GOODBYE_FIELD_NUMBER: _ClassVar[int]
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    status: Status
    arrival: Round
    report: Report
    leave: Leave
    replicas_piece: bytes
    goodbye: Goodbye
    entries: Entries
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., status: _Optional[_Union[Status, _Mapping]] = ..., arrival: _Optional[_Union[Round, _Mapping]] = ..., report: _Optional[_Union[Report, _Mapping]] = ..., leave: _Optional[_Union[Leave, _Mapping]] = ..., replicas_piece: _Optional[bytes] = ..., goodbye: _Optional[_Union[Goodbye, _Mapping]] = ..., entries: _Optional[_Union[Entries, _Mapping]] = ...) -> None: ...

class JoinResponse(_message.Message):
    __slots__ = ("welcome", "refusal", "peer", "start", "release", "commit", "heartbeat", "end", "receipt")
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    PEER_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    welcome: Welcome
    refusal: Refusal
    peer: Peer
    start: Start
    release: Round
    commit: Commit
    heartbeat: Heartbeat
    end: End
    receipt: Receipt
    def __init__(self, welcome: _Optional[_Union[Welcome, _Mapping]] = ..., refusal: _Optional[_Union[Refusal, _Mapping]] = ..., peer: _Optional[_Union[Peer, _Mapping]] = ..., start: _Optional[_Union[Start, _Mapping]] = ..., release: _Optional[_Union[Round, _Mapping]] = ..., commit: _Optional[_Union[Commit, _Mapping]] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., end: _Optional[_Union[End, _Mapping]] = ..., receipt: _Optional[_Union[Receipt, _Mapping]] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("protocol", "ids", "fingerprint", "incarnation", "address", "metrics_address", "run", "attempt", "on_clock")
    class FingerprintEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    METRICS_ADDRESS_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    ON_CLOCK_FIELD_NUMBER: _ClassVar[int]
    protocol: int
    ids: _containers.RepeatedScalarFieldContainer[str]
    fingerprint: _containers.ScalarMap[str, str]
    incarnation: int
    address: str
    metrics_address: str
    run: str
    attempt: int
    on_clock: bool
    def __init__(self, protocol: _Optional[int] = ..., ids: _Optional[_Iterable[str]] = ..., fingerprint: _Optional[_Mapping[str, str]] = ..., incarnation: _Optional[int] = ..., address: _Optional[str] = ..., metrics_address: _Optional[str] = ..., run: _Optional[str] = ..., attempt: _Optional[int] = ..., on_clock: _Optional[bool] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("run", "timeout_seconds", "continues_on_loss", "link")
    RUN_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    CONTINUES_ON_LOSS_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    run: str
    timeout_seconds: float
    continues_on_loss: bool
    link: Link
    def __init__(self, run: _Optional[str] = ..., timeout_seconds: _Optional[float] = ..., continues_on_loss: _Optional[bool] = ..., link: _Optional[_Union[Link, _Mapping]] = ...) -> None: ...

class Refusal(_message.Message):
    __slots__ = ("reason",)
    REASON_FIELD_NUMBER: _ClassVar[int]
    reason: str
    def __init__(self, reason: _Optional[str] = ...) -> None: ...

class Link(_message.Message):
    __slots__ = ("delay_seconds", "jitter_seconds", "bytes_per_second", "seed", "loss", "outages")
    DELAY_SECONDS_FIELD_NUMBER: _ClassVar[int]
    JITTER_SECONDS_FIELD_NUMBER: _ClassVar[int]
    BYTES_PER_SECOND_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    OUTAGES_FIELD_NUMBER: _ClassVar[int]
    delay_seconds: float
    jitter_seconds: float
    bytes_per_second: float
    seed: int
    loss: float
    outages: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, delay_seconds: _Optional[float] = ..., jitter_seconds: _Optional[float] = ..., bytes_per_second: _Optional[float] = ..., seed: _Optional[int] = ..., loss: _Optional[float] = ..., outages: _Optional[_Iterable[float]] = ...) -> None: ...

class Peer(_message.Message):
    __slots__ = ("agents", "incarnation", "address", "link")
    AGENTS_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    agents: _containers.RepeatedScalarFieldContainer[int]
    incarnation: int
    address: str
    link: Link
    def __init__(self, agents: _Optional[_Iterable[int]] = ..., incarnation: _Optional[int] = ..., address: _Optional[str] = ..., link: _Optional[_Union[Link, _Mapping]] = ...) -> None: ...

class Status(_message.Message):
    __slots__ = ("links", "faults", "busy")
    class FaultsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: str
        def __init__(self, key: _Optional[int] = ..., value: _Optional[str] = ...) -> None: ...
    LINKS_FIELD_NUMBER: _ClassVar[int]
    FAULTS_FIELD_NUMBER: _ClassVar[int]
    BUSY_FIELD_NUMBER: _ClassVar[int]
    links: _containers.RepeatedScalarFieldContainer[int]
    faults: _containers.ScalarMap[int, str]
    busy: str
    def __init__(self, links: _Optional[_Iterable[int]] = ..., faults: _Optional[_Mapping[int, str]] = ..., busy: _Optional[str] = ...) -> None: ...

class Start(_message.Message):
    __slots__ = ("attempt", "step", "progress", "settings", "absent", "cut", "keepers", "elapsed_seconds", "period_seconds")
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    ABSENT_FIELD_NUMBER: _ClassVar[int]
    CUT_FIELD_NUMBER: _ClassVar[int]
    KEEPERS_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    PERIOD_SECONDS_FIELD_NUMBER: _ClassVar[int]
    attempt: int
    step: int
    progress: Progress
    settings: Settings
    absent: _containers.RepeatedScalarFieldContainer[int]
    cut: _containers.RepeatedScalarFieldContainer[int]
    keepers: _containers.RepeatedScalarFieldContainer[int]
    elapsed_seconds: float
    period_seconds: float
    def __init__(self, attempt: _Optional[int] = ..., step: _Optional[int] = ..., progress: _Optional[_Union[Progress, _Mapping]] = ..., settings: _Optional[_Union[Settings, _Mapping]] = ..., absent: _Optional[_Iterable[int]] = ..., cut: _Optional[_Iterable[int]] = ..., keepers: _Optional[_Iterable[int]] = ..., elapsed_seconds: _Optional[float] = ..., period_seconds: _Optional[float] = ...) -> None: ...

class Progress(_message.Message):
    __slots__ = ("steps", "error_bound")
    STEPS_FIELD_NUMBER: _ClassVar[int]
    ERROR_BOUND_FIELD_NUMBER: _ClassVar[int]
    steps: int
    error_bound: float
    def __init__(self, steps: _Optional[int] = ..., error_bound: _Optional[float] = ...) -> None: ...

class Settings(_message.Message):
    __slots__ = ("method", "alpha", "spectrum_low", "spectrum_high", "rounds", "steps", "eta", "substitute_own", "barrier", "on_loss", "telemetry", "timeout_seconds", "reach", "tolerance", "solver", "sums", "iterations", "sample_seconds", "masked", "gathers")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    ALPHA_FIELD_NUMBER: _ClassVar[int]
    SPECTRUM_LOW_FIELD_NUMBER: _ClassVar[int]
    SPECTRUM_HIGH_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    ETA_FIELD_NUMBER: _ClassVar[int]
    SUBSTITUTE_OWN_FIELD_NUMBER: _ClassVar[int]
    BARRIER_FIELD_NUMBER: _ClassVar[int]
    ON_LOSS_FIELD_NUMBER: _ClassVar[int]
    TELEMETRY_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    REACH_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    SOLVER_FIELD_NUMBER: _ClassVar[int]
    SUMS_FIELD_NUMBER: _ClassVar[int]
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    SAMPLE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    MASKED_FIELD_NUMBER: _ClassVar[int]
    GATHERS_FIELD_NUMBER: _ClassVar[int]
    method: str
    alpha: float
    spectrum_low: float
    spectrum_high: float
    rounds: int
    steps: int
    eta: float
    substitute_own: bool
    barrier: str
    on_loss: str
    telemetry: str
    timeout_seconds: float
    reach: int
    tolerance: float
    solver: str
    sums: bool
    iterations: int
    sample_seconds: float
    masked: bool
    gathers: bool
    def __init__(self, method: _Optional[str] = ..., alpha: _Optional[float] = ..., spectrum_low: _Optional[float] = ..., spectrum_high: _Optional[float] = ..., rounds: _Optional[int] = ..., steps: _Optional[int] = ..., eta: _Optional[float] = ..., substitute_own: _Optional[bool] = ..., barrier: _Optional[str] = ..., on_loss: _Optional[str] = ..., telemetry: _Optional[str] = ..., timeout_seconds: _Optional[float] = ..., reach: _Optional[int] = ..., tolerance: _Optional[float] = ..., solver: _Optional[str] = ..., sums: _Optional[bool] = ..., iterations: _Optional[int] = ..., sample_seconds: _Optional[float] = ..., masked: _Optional[bool] = ..., gathers: _Optional[bool] = ...) -> None: ...

class Round(_message.Message):
    __slots__ = ("attempt", "step", "round", "paced_seconds")
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    PACED_SECONDS_FIELD_NUMBER: _ClassVar[int]
    attempt: int
    step: int
    round: int
    paced_seconds: float
    def __init__(self, attempt: _Optional[int] = ..., step: _Optional[int] = ..., round: _Optional[int] = ..., paced_seconds: _Optional[float] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ("attempt", "step", "norms", "blocks", "next_blocks", "replicas", "cold", "compute_seconds", "neighbour_seconds", "barrier_seconds", "traffic", "solver", "unrepeatable", "measured")
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    NORMS_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    NEXT_BLOCKS_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    COLD_FIELD_NUMBER: _ClassVar[int]
    COMPUTE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    NEIGHBOUR_SECONDS_FIELD_NUMBER: _ClassVar[int]
    BARRIER_SECONDS_FIELD_NUMBER: _ClassVar[int]
    TRAFFIC_FIELD_NUMBER: _ClassVar[int]
    SOLVER_FIELD_NUMBER: _ClassVar[int]
    UNREPEATABLE_FIELD_NUMBER: _ClassVar[int]
    MEASURED_FIELD_NUMBER: _ClassVar[int]
    attempt: int
    step: int
    norms: bytes
    blocks: bytes
    next_blocks: bytes
    replicas: bytes
    cold: bool
    compute_seconds: float
    neighbour_seconds: float
    barrier_seconds: float
    traffic: _containers.RepeatedCompositeFieldContainer[Traffic]
    solver: SolverProgress
    unrepeatable: bool
    measured: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, attempt: _Optional[int] = ..., step: _Optional[int] = ..., norms: _Optional[bytes] = ..., blocks: _Optional[bytes] = ..., next_blocks: _Optional[bytes] = ..., replicas: _Optional[bytes] = ..., cold: _Optional[bool] = ..., compute_seconds: _Optional[float] = ..., neighbour_seconds: _Optional[float] = ..., barrier_seconds: _Optional[float] = ..., traffic: _Optional[_Iterable[_Union[Traffic, _Mapping]]] = ..., solver: _Optional[_Union[SolverProgress, _Mapping]] = ..., unrepeatable: _Optional[bool] = ..., measured: _Optional[_Iterable[bytes]] = ...) -> None: ...

class SolverProgress(_message.Message):
    __slots__ = ("residual", "scale", "costs", "prices", "gap", "stalled", "iterations", "violation", "fell_back", "troubles", "local")
    RESIDUAL_FIELD_NUMBER: _ClassVar[int]
    SCALE_FIELD_NUMBER: _ClassVar[int]
    COSTS_FIELD_NUMBER: _ClassVar[int]
    PRICES_FIELD_NUMBER: _ClassVar[int]
    GAP_FIELD_NUMBER: _ClassVar[int]
    STALLED_FIELD_NUMBER: _ClassVar[int]
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    VIOLATION_FIELD_NUMBER: _ClassVar[int]
    FELL_BACK_FIELD_NUMBER: _ClassVar[int]
    TROUBLES_FIELD_NUMBER: _ClassVar[int]
    LOCAL_FIELD_NUMBER: _ClassVar[int]
    residual: float
    scale: float
    costs: bytes
    prices: bytes
    gap: float
    stalled: bool
    iterations: int
    violation: float
    fell_back: bool
    troubles: _containers.RepeatedScalarFieldContainer[str]
    local: bool
    def __init__(self, residual: _Optional[float] = ..., scale: _Optional[float] = ..., costs: _Optional[bytes] = ..., prices: _Optional[bytes] = ..., gap: _Optional[float] = ..., stalled: _Optional[bool] = ..., iterations: _Optional[int] = ..., violation: _Optional[float] = ..., fell_back: _Optional[bool] = ..., troubles: _Optional[_Iterable[str]] = ..., local: _Optional[bool] = ...) -> None: ...

class Traffic(_message.Message):
    __slots__ = ("peer", "sent_bytes", "round_trip_seconds")
    PEER_FIELD_NUMBER: _ClassVar[int]
    SENT_BYTES_FIELD_NUMBER: _ClassVar[int]
    ROUND_TRIP_SECONDS_FIELD_NUMBER: _ClassVar[int]
    peer: int
    sent_bytes: int
    round_trip_seconds: float
    def __init__(self, peer: _Optional[int] = ..., sent_bytes: _Optional[int] = ..., round_trip_seconds: _Optional[float] = ...) -> None: ...

class Entries(_message.Message):
    __slots__ = ("entries", "traffic", "disk_faults")
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    TRAFFIC_FIELD_NUMBER: _ClassVar[int]
    DISK_FAULTS_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedScalarFieldContainer[bytes]
    traffic: _containers.RepeatedCompositeFieldContainer[Traffic]
    disk_faults: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, entries: _Optional[_Iterable[bytes]] = ..., traffic: _Optional[_Iterable[_Union[Traffic, _Mapping]]] = ..., disk_faults: _Optional[_Iterable[str]] = ...) -> None: ...

class Receipt(_message.Message):
    __slots__ = ("steps",)
    STEPS_FIELD_NUMBER: _ClassVar[int]
    steps: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, steps: _Optional[_Iterable[int]] = ...) -> None: ...

class Commit(_message.Message):
    __slots__ = ("attempt", "progress", "release")
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    attempt: int
    progress: Progress
    release: bool
    def __init__(self, attempt: _Optional[int] = ..., progress: _Optional[_Union[Progress, _Mapping]] = ..., release: _Optional[bool] = ...) -> None: ...

class Heartbeat(_message.Message):
    __slots__ = ("note",)
    NOTE_FIELD_NUMBER: _ClassVar[int]
    note: str
    def __init__(self, note: _Optional[str] = ...) -> None: ...

class Leave(_message.Message):
    __slots__ = ("reason", "failed")
    REASON_FIELD_NUMBER: _ClassVar[int]
    FAILED_FIELD_NUMBER: _ClassVar[int]
    reason: str
    failed: bool
    def __init__(self, reason: _Optional[str] = ..., failed: _Optional[bool] = ...) -> None: ...

class End(_message.Message):
    __slots__ = ("status", "reason", "progress", "only_copy")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    ONLY_COPY_FIELD_NUMBER: _ClassVar[int]
    status: str
    reason: str
    progress: Progress
    only_copy: bool
    def __init__(self, status: _Optional[str] = ..., reason: _Optional[str] = ..., progress: _Optional[_Union[Progress, _Mapping]] = ..., only_copy: _Optional[bool] = ...) -> None: ...

class Goodbye(_message.Message):
    __slots__ = ("fault",)
    FAULT_FIELD_NUMBER: _ClassVar[int]
    fault: str
    def __init__(self, fault: _Optional[str] = ...) -> None: ...
