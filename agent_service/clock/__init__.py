"""A group in a run with no barrier: all that stands around `dli.clock.machine`."""
