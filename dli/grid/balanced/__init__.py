"""Balanced grids, from pandapower, MATPOWER and SimBench, solved by pandapower."""
