"""What `runtime.barrier: none` and a directed graph need of the rest of a scenario."""

from dli.errors import InputError
from dli.methods import method_named
from dli.methods.flood import Flood
from dli.scenario.spec import RuntimeSpec, ScenarioSpec

# By default, a block is not stale before it is this many periods old.
_PERIODS_TO_STALE = 10


def for_schedule(spec: ScenarioSpec) -> ScenarioSpec:
    """With the defaults that these two change, for the keys that the scenario leaves out."""
    assembly, runtime = spec.assembly, spec.runtime
    asynchronous = runtime.barrier == "none"
    if (asynchronous or spec.graph.directed) and "method" not in assembly.model_fields_set:
        assembly = assembly.model_copy(update={"method": "flood"})
    if asynchronous and "timeout" not in runtime.model_fields_set:
        timeout = max(runtime.timeout, _PERIODS_TO_STALE * spec.control.period)
        runtime = runtime.model_copy(update={"timeout": timeout})
    if asynchronous and runtime.join_timeout is None:
        # A timeout that makes blocks stale quickly would leave processes no time to start.
        join_timeout = max(runtime.timeout, RuntimeSpec().timeout)
        runtime = runtime.model_copy(update={"join_timeout": join_timeout})
    return spec.model_copy(update={"assembly": assembly, "runtime": runtime})


def check_schedule(spec: ScenarioSpec) -> None:
    """Raise InputError for a combination that cannot work."""
    method = method_named(spec.assembly.method)
    floods = issubclass(method, Flood) and not method.adds
    if method.adds and spec.runtime.barrier == "none":
        raise InputError("`sum` needs a barrier; use flood", key="assembly.method")
    if spec.assembly.masked:
        _check_masked(spec, method.adds)
    if spec.runtime.barrier == "none":
        _check_asynchronous(spec, floods)
    if spec.graph.directed:
        _check_directed(spec, floods)


def _check_masked(spec: ScenarioSpec, adds: bool) -> None:
    if not adds or spec.runtime.telemetry != "scalars":
        fault = "needs `method: sum` and `runtime.telemetry: scalars`; set both"
        raise InputError(fault, key="assembly.masked")
    if spec.control.iterations:
        fault = "cannot go with control.iterations, where agents see each other's decisions"
        raise InputError(fault, key="assembly.masked")


def _check_asynchronous(spec: ScenarioSpec, floods: bool) -> None:
    period = spec.control.period
    if not floods:
        raise InputError(
            f"`{spec.assembly.method}` cannot go with `barrier: none`. Under arbitrary delays a "
            "diffusion needs the spectral radius of |A_sys| below 1, and on the paper's own graph "
            "it is 1.18; use flood",
            key="assembly.method",
        )
    if not period:
        raise InputError(
            "is missing, and `barrier: none` needs it; give the time between steps, such as 50ms",
            key="control.period",
        )
    if spec.runtime.timeout < 2 * period:
        raise InputError(
            f"is {spec.runtime.timeout:g} s, so blocks would be stale in ordinary running; give at "
            f"least two periods, {2 * period:g} s",
            key="runtime.timeout",
        )
    if spec.assembly.replicas is not None:
        raise InputError(
            "cannot go with `barrier: none`, where every replica begins as the problem's start; "
            "remove it",
            key="assembly.replicas",
        )


def _check_directed(spec: ScenarioSpec, floods: bool) -> None:
    if not floods:
        raise InputError(
            f"`{spec.assembly.method}` needs edges that work both ways, and the graph is directed; "
            "use flood, or an undirected graph",
            key="assembly.method",
        )
    if spec.assembly.reach:
        raise InputError(
            "is for undirected graphs; remove it, or graph.directed", key="assembly.reach"
        )
    if spec.runtime.on_loss == "continue" and spec.runtime.barrier != "none":
        raise InputError(
            "cannot be `continue` on a directed graph under a barrier, because the agents that are "
            "left may not all reach each other; use `wait`, or `barrier: none`",
            key="runtime.on_loss",
        )
