"""What a pandapower network holds that the import assumes, keeps fixed or ignores."""

from collections.abc import Iterator, Sequence

from dli.errors import listing
from dli.grid.balanced.flow import depends_on_voltage, in_service
from dli.grid.balanced.formats import Net

_THREE_PHASE = ("asymmetric_load", "asymmetric_sgen")


def assumptions(net: Net, buses: Sequence[int], v_min: float, v_max: float) -> Iterator[str]:
    """A note for each. `buses` are those that are supplied."""
    stored = net.get("user_pf_options") or {}
    yield from _taps(net)
    if len(controllers := in_service(net, "controller")):
        kinds = listing(dict.fromkeys(type(each).__name__ for each in controllers.object))
        yield f"the grid's controllers are not run ({kinds}), so the file's settings stay"
    if present := [name for name in _THREE_PHASE if len(in_service(net, name))]:
        yield (
            f"unbalance is ignored: the three phases of each {' and '.join(present)} are added "
            "up; for limits on every phase, write the feeder as an OpenDSS script"
        )
    own = net.bus.loc[buses].reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
    # pandapower writes 0 and 2 for a bus that has no limits.
    differs = (own.min_vm_pu > 0) & (own.min_vm_pu != v_min)
    differs |= (own.max_vm_pu < 2) & (own.max_vm_pu != v_max)
    if differs.any():
        yield (
            f"the file's own voltage limits are ignored, for bus {listing(own.index[differs], 3)}; "
            f"every bus gets {v_min:g} to {v_max:g} p.u."
        )
    if dead := sorted(set(in_service(net, "bus").index).difference(buses)):
        yield f"no supply reaches bus {listing(dead, 3)}, so all that stands there is left out"
    if len(storage := in_service(net, "storage")):
        yield f"the agents do not control storage {listing(storage.index, 3)}"
    if len(machines := in_service(net, "gen")) and not stored.get("enforce_q_lims"):
        yield f"gen {listing(machines.index, 3)} holds its voltage with no limit on reactive power"
    if depends_on_voltage(net):
        yield (
            "loads that depend on the voltage, and FACTS devices, count in the power flow but not "
            "in the sensitivities, so the limits are held at slightly more than the least cost"
        )
    if stored:
        stated = listing(f"{name}={value}" for name, value in stored.items())
        yield f"the power flow uses the options stored in the file: {stated}"


def _taps(net: Net) -> Iterator[str]:
    held, ignored = [], []
    for name in ("trafo", "trafo3w"):
        table = in_service(net, name)
        taps = table.reindex(columns=["tap_pos", "tap_neutral", "tap_changer_type"])
        for index, (position, neutral, kind) in taps[taps.tap_pos.notna()].iterrows():
            if isinstance(kind, str) and kind:
                held.append(f"{name} {index} at {position:g}")
            elif position != neutral:
                ignored.append(f"{name} {index}")
    if held:
        yield f"the taps stay where they are: {listing(held, 3)}"
    if ignored:
        yield (
            f"the tap position of {listing(ignored, 3)} is ignored, as in pandapower, because "
            "tap_changer_type is empty; set it to 'Ratio' if the position should count"
        )
