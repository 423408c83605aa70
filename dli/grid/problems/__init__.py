"""Inverters that keep a linearised feeder inside its limits, as `dli grid import` writes it.

An agent's decision is (ΔP, ΔQ), in MW and Mvar: its change from what the generator would do if left
alone. Replicas start at zero, which is then the truth.
"""
