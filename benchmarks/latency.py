"""Rounds under emulated delay, and the simulator's forecast of them."""

from functools import partial

from benchmarks.harness import PAPER_B, Bench, Sample, compare, row, verdict
from dli.numerics.formatting import duration

_DELAY_SECONDS = 0.03
_UNEQUAL = (
    "network.edges=[{between: [bus3, bus6], delay: 70ms}, {between: [bus6, bus9], delay: 5ms}, "
    "{between: [bus3, bus12], delay: 45ms, jitter: 10ms}]"
)


def delays(bench: Bench) -> None:
    common = f"network.delay={_DELAY_SECONDS}", "assembly.rounds=20", "control.steps=3"
    for barrier, most in (("round", 2.2), ("step", 1.2)):
        for name, more in (("30 ms", ()), ("unequal edges", (_UNEQUAL,))):
            flags = (*common, f"runtime.barrier={barrier}", *more)
            [seen] = bench.interleave(
                {name: partial(bench.round_seconds, PAPER_B, *flags)}
            ).values()
            work = f"a round at {name}, `barrier: {barrier}`"
            if not more:
                compare(work, seen, "one delay", Sample([_DELAY_SECONDS]), most)
            forecast = bench.round_seconds(PAPER_B, *flags, command="simulate")
            off = forecast / seen.median - 1
            target = verdict("within 10%", abs(off) <= 0.1)
            row(work, seen.text(), f"forecast: {duration(forecast)}", f"{off:+.1%}", target)


def wide_area(bench: Bench) -> None:
    """The network's share for 1,000 hosts, on the virtual clock."""
    network = {"delay": "30ms", "jitter": "5ms", "bandwidth": "100Mbit/s"}
    path = bench.assembly(1000, 1, "random_regular", assembly={"rounds": 20}, network=network)
    for barrier in ("round", "step"):
        flags = f"runtime.barrier={barrier}", "control.steps=3"
        seconds = bench.round_seconds(path, *flags, command="simulate")
        row(
            f"forecast round, 1,000 hosts, 30 ± 5 ms, 100 Mbit/s, `barrier: {barrier}`",
            duration(seconds),
        )
