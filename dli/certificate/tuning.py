"""Every `auto` in a scenario, worked out."""

from dataclasses import replace

from dli.errors import InputError
from dli.methods import METHODS
from dli.scenario import Scenario
from dli.settings import Settings
from dli.spectrum import Modes, Spectrum
from dli.topology import Topology


def settle(scenario: Scenario) -> tuple[Settings, Spectrum]:
    assembly, control, runtime = (
        scenario.spec.assembly,
        scenario.spec.control,
        scenario.spec.runtime,
    )
    modes = Modes(scenario.graph)
    spectrum = modes.spectrum(None if assembly.alpha == "auto" else assembly.alpha)
    if spectrum.sigma >= 1:
        raise InputError(
            f"{spectrum.alpha:g} diverges (σ = {spectrum.sigma:.4g}); the safe range is "
            f"0 < α < {1 / spectrum.lambda_max:.6g}, or say `auto`",
            key="assembly.alpha",
        )
    rounds = assembly.rounds
    if rounds == "auto":
        rounds = METHODS[assembly.method].rounds_to(spectrum, assembly.tolerance or 1e-6) or 1
    eta = control.eta
    if eta == "auto":
        eta = 0.5 / (scenario.problem.constants().lipschitz or 1.0)
    settings = Settings(
        method=assembly.method,
        alpha=spectrum.alpha,
        spectrum_low=spectrum.low,
        spectrum_high=spectrum.high,
        rounds=rounds,
        steps=None
        if control.steps == "forever"
        else control.steps or scenario.problem.default_steps,
        eta=eta,
        substitute_own=control.substitute_own,
        barrier=runtime.barrier,
        on_loss=runtime.on_loss,
        telemetry=runtime.telemetry,
        timeout_seconds=runtime.timeout,
    )
    return settings, spectrum


def for_survivors(settings: Settings, topology: Topology) -> tuple[Settings, Spectrum]:
    """α and the spectrum anew, for the agents and edges that are left."""
    spectrum = Modes(topology.survivors).spectrum()
    changed = replace(
        settings, alpha=spectrum.alpha, spectrum_low=spectrum.low, spectrum_high=spectrum.high
    )
    return changed, spectrum
