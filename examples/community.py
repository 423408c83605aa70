"""A day in quarter-hours for homes with a battery, a heat pump and solar panels. In kW and €."""

import cvxpy as cp
import numpy as np

import dli

HOURS = np.arange(96) / 4
TARIFF = 0.25 + 0.1 * np.cos((HOURS - 19) * np.pi / 6)
SUN = np.sin((HOURS - 7) * np.pi / 11).clip(0) * (np.abs(HOURS - 12.5) < 6)
FEED_IN = 0.08


def home(i):
    """Its decision is what it draws from the grid. All else stays private."""
    random = np.random.default_rng([0, i])
    load, roof = random.uniform(0.2, 1.2, 96), random.uniform(0, 8)
    capacity, warming = random.uniform(4, 12), random.uniform(0.15, 0.3)
    draw, solar = cp.Variable(96), cp.Variable(96, bounds=[0, roof * SUN])
    charge, discharge, heat = (cp.Variable(96, bounds=[0, most]) for most in (4, 4, 3))
    energy, celsius = cp.Variable(97, bounds=[0, capacity]), cp.Variable(97, bounds=[20, 23])
    physics = [
        draw == load + charge - discharge + heat - solar,
        cp.diff(energy) == (0.95 * charge - discharge / 0.95) / 4,
        cp.diff(celsius) == 0.01 * (2 - celsius[:-1]) + warming * heat,
        energy[0] == 2,
        energy[-1] >= 2,
        celsius[0] == 21,
    ]
    return draw, cp.sum(cp.maximum(cp.multiply(TARIFF, draw), FEED_IN * draw)) / 4, physics


def statement(homes, peak_price=0.0):
    """The transformer has 1.6 kW per home, and the day's peak costs `peak_price` per kW."""
    limits = {"at_least": np.full(96, -1.5 * homes), "at_most": np.full(96, 1.6 * homes)}
    peak = {"total": lambda w: (peak_price * cp.max(w), [])} if peak_price else {}
    return {"model": home, "usage": [np.eye(96)] * homes, **limits, **peak}


def build(ids, peak_price):
    return dli.coupled(**statement(len(ids), peak_price))
