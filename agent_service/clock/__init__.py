"""A group in a run with no barrier: all that stands around `dli.schedules.asynchronous.machine`."""
