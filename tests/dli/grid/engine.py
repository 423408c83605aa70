"""OpenDSS as a user would run it, with none of dli's code."""

import numpy as np
import opendssdirect


def solved(*lines):
    opendssdirect.dss.Basic.AllowChangeDir(False)
    engine = opendssdirect.dss.NewContext()
    engine.Text.Commands("\n".join([*lines, "set tolerance=1e-9 maxiterations=100", "solve"]))
    return engine


def across(engine, name, nominal_volts=None):
    """In p.u., for a name such as `a.1` or `a.1.2`. By default the base is that of three phases."""
    bus, phase, other = [*name.split("."), "0"][:3]
    engine.Circuit.SetActiveBus(bus)
    phasors = np.array(engine.Bus.Voltages()).view(complex)
    volts = {0: 0} | dict(zip(engine.Bus.Nodes(), phasors, strict=True))
    base = nominal_volts or 1000 * engine.Bus.kVBase() * (3**0.5 if other in "123" else 1)
    return abs(volts[int(phase)] - volts[int(other)]) / base


def voltages_of(grid, period=0):
    return dict(zip(grid.layout.nodes, grid.solve(period).voltages, strict=True))
