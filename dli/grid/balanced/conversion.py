"""A MATPOWER case as a pandapower network with the same power flow.

pandapower's own converter is not used. It inverts the ratio of a transformer that is listed from
its low side, turns a transformer's charging into magnetising current, takes `mBase` for a rating
and a negative demand for a generator, and closes some open branches.
"""

import math
from typing import Any

import numpy as np
import pandapower

from dli.grid.balanced.matpower import Case
from dli.numerics.arrays import Vector

# Columns of `net.bus` with the voltages from which the power flow starts.
START_VM, START_VA = "start_vm_pu", "start_va_degree"
_PV, _REFERENCE, _ISOLATED = 2, 3, 4


def to_network(case: Case) -> Any:
    """The buses keep their numbers, and a branch's index is its row, counted from 1."""
    net = pandapower.create_empty_network(sn_mva=case.base_mva)
    _add_buses(net, case)
    _add_generators(net, case)
    _add_branches(net, case)
    return net


def _add_buses(net: Any, case: Case) -> None:
    number, kind, pd, qd, gs, bs, _, vm, va, kv, _, v_max, v_min = case.bus.T[:13]
    buses = number.astype(np.int64)
    # The IEEE cases give no nominal voltage. Any will do, since all is in p.u.
    nominal = np.where(kv > 0, kv, 1.0)
    limits = {"max_vm_pu": v_max, "min_vm_pu": v_min}
    pandapower.create_buses(net, len(buses), nominal, buses, in_service=kind != _ISOLATED, **limits)
    net.bus[START_VM], net.bus[START_VA] = np.where(vm > 0, vm, 1.0), va
    if (at := (pd != 0) | (qd != 0)).any():
        pandapower.create_loads(net, buses[at], pd[at], qd[at])
    if (at := (gs != 0) | (bs != 0)).any():
        pandapower.create_shunts(net, buses[at], -bs[at], gs[at])


def _add_generators(net: Any, case: Case) -> None:
    number, pg, qg, q_max, q_min, vg, _, status, p_max, p_min = case.gen.T[:10]
    buses = number.astype(np.int64)
    kinds = dict(zip(net.bus.index, case.bus[:, 1], strict=True))
    kind = np.array([kinds[bus] for bus in buses])
    running = (status > 0) & (kind != _ISOLATED)
    # As in MATPOWER, the last generator on a bus sets its voltage, and with no reference bus in
    # service the first PV bus becomes it.
    setpoints = dict(zip(buses[running], vg[running], strict=True))
    regulating = [bus for bus in kinds if bus in setpoints and kinds[bus] == _PV]
    references = [bus for bus in kinds if bus in setpoints and kinds[bus] == _REFERENCE]
    slack = np.zeros(len(buses), bool)
    for bus in references or regulating[:1]:
        pandapower.create_ext_grid(net, bus, setpoints[bus], net.bus[START_VA][bus])
        slack[np.argmax(running & (buses == bus))] = True
    bounds = {"max_p_mw": p_max, "min_p_mw": p_min, "max_q_mvar": q_max, "min_q_mvar": q_min}

    def shared(at: Any) -> dict[str, Any]:
        stated = {name: _finite(values[at]) for name, values in bounds.items()}
        return {"p_mw": pg[at], "in_service": running[at], "controllable": True, **stated}

    holds_voltage = (kind == _PV) & ~np.isin(buses, net.ext_grid.bus)
    if holds_voltage.any():
        targets = [setpoints.get(bus, 1.0) for bus in buses[holds_voltage]]
        pandapower.create_gens(net, buses[holds_voltage], vm_pu=targets, **shared(holds_voltage))
    if (at := ~holds_voltage & ~slack).any():
        pandapower.create_sgens(net, buses[at], q_mvar=qg[at], **shared(at))


def _add_branches(net: Any, case: Case) -> None:
    start, end, r, x, b, rate, _, _, ratio, shift, status = case.branch.T[:11]
    start, end = start.astype(np.int64), end.astype(np.int64)
    start_kv, end_kv = (net.bus.vn_kv[buses].to_numpy() for buses in (start, end))
    # MATPOWER writes 0 for the ratio of a line, and for no rating.
    ratio, rating = np.where(ratio == 0, 1.0, ratio), _finite(np.where(rate > 0, rate, np.nan))
    closed = (status != 0) & net.bus.in_service[start].to_numpy()
    closed &= net.bus.in_service[end].to_numpy()
    rows = np.arange(1, len(start) + 1)
    is_line = (ratio == 1) & (shift == 0) & (start_kv == end_kv)
    if (at := is_line).any():
        ohms = end_kv[at] ** 2 / case.base_mva
        pandapower.create_lines_from_parameters(
            net,
            start[at],
            end[at],
            length_km=1,
            r_ohm_per_km=r[at] * ohms,
            x_ohm_per_km=x[at] * ohms,
            c_nf_per_km=b[at] / ohms / (2 * math.pi * net.f_hz) * 1e9,
            max_i_ka=rating[at] / end_kv[at] / math.sqrt(3),
            index=rows[at],
            in_service=closed[at],
        )
    if (at := ~is_line).any():
        size = np.where(np.isnan(rating), case.base_mva, rating)[at]
        percent = 100 * size / case.base_mva
        # MATPOWER's ratio stands at the from bus, and pandapower's at the bus that it calls hv.
        pandapower.create_transformers_from_parameters(
            net,
            start[at],
            end[at],
            sn_mva=size,
            vn_hv_kv=(ratio * start_kv)[at],
            vn_lv_kv=end_kv[at],
            vkr_percent=r[at] * percent,
            vk_percent=np.copysign(np.hypot(r, x), x)[at] * percent,
            pfe_kw=0,
            i0_percent=0,
            shift_degree=shift[at],
            index=rows[at],
            in_service=closed[at],
        )
        # Without a rating factor, a transformer has no loading.
        net.trafo["df"] = np.where(np.isnan(rating[at]), np.nan, 1.0)
    if (at := ~is_line & closed & (b != 0)).any():
        charging = b[at] / 2 * case.base_mva
        pandapower.create_shunts(net, start[at], -charging / ratio[at] ** 2)
        pandapower.create_shunts(net, end[at], -charging)


def _finite(values: Vector) -> Vector:
    """pandapower writes a missing limit as NaN."""
    return np.where(np.isfinite(values), values, np.nan)
