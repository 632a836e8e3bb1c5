"""Findings about branches: ratings that are placeholders or missing, and taps without effect."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.check.finding import Finding, by_type
from pp_congestion.grid.columns import flags, labels, numbers
from pp_congestion.grid.model import Branches, Grid
from pp_congestion.grid.placeholders import LIMIT_COLUMNS, is_boundless, placeholder_fix, placeholder_ratings
from pp_congestion.study.context import Study
from pp_congestion.study.findings import impedances_above_sn
from pp_congestion.study.summary import amount, counted

_SWITCH_TYPES = {"l": "line", "t": "trafo", "t3": "trafo3w_hv"}


def branch_findings(study: Study) -> Iterator[Finding]:
    """Every finding about the live branches and their switches."""
    net, public = study.net, study.grid.branches.public
    branches, flow_mw = study.grid.branches[public], np.abs(study.model.flow_mw[public])
    yield from _placeholders(net, branches, flow_mw)
    yield from _without_limit(net, branches, flow_mw)
    yield from _switches(net, study.grid)
    yield from _ignored_taps(net, branches)


def _placeholders(net: pandapowerNet, branches: Branches, flow_mw: Floats) -> Iterator[Finding]:
    found, boundless = placeholder_ratings(net, branches), is_boundless(net, branches)
    overloaded = flow_mw > branches.limit_mw * (1 + 1e-6)
    for et, _, rows in by_type(branches, (found != "") & ~boundless, flow_mw):
        details = [f"{found[k]}, carries {amount(flow_mw[k], 'MW')}" for k in rows]
        remark = f"They account for {overloaded[rows].sum():,} of {counted(overloaded.sum(), 'overload')} as scheduled."
        lead, code = "To lift those limits", placeholder_fix(net, branches, rows)
        yield Finding(
            "placeholder_low", et, branches.element[rows], details, lead, code, remark * overloaded.any().item()
        )
    for et, table, rows in by_type(branches, boundless, flow_mw):
        details = [f"{found[k]}, carries {amount(flow_mw[k], 'MW')}" for k in rows]
        yield Finding(
            "placeholder_high", et, branches.element[rows], details, *_rate(table, branches[rows], flow_mw[rows])
        )


def _without_limit(net: pandapowerNet, branches: Branches, flow_mw: Floats) -> Iterator[Finding]:
    lifted = np.isinf(branches.max_percent) | np.isinf(branches.max_percent_nminus1)
    watched = replace(branches, max_percent=np.full(len(branches), 100.0))
    # Where only one of the two limits is lifted, a placeholder is still enforced, and is listed as that.
    placeholder, enforced = placeholder_ratings(net, watched) != "", placeholder_ratings(net, branches) != ""
    unrated = np.isinf(branches.rating_mw) | (placeholder & ~enforced)
    above_sn = np.isin(np.arange(len(branches)), impedances_above_sn(net, branches, flow_mw))

    for et, table, rows in by_type(branches, unrated, flow_mw):
        details = [f"carries {amount(flow_mw[k], 'MW')}{', above its sn_mva' if above_sn[k] else ''}" for k in rows]
        lead, template = _rate(table, branches[rows], flow_mw[rows])
        if table == "impedance" and not branches.by_p[rows].any():
            lead = "If sn_mva is the rating, as from_mpc writes it, and not just a base"
            template = 'net.impedance.loc[ROWS, "max_p_mw"] = net.impedance.sn_mva'
        template += f"; {_restore_limits(net, table)}" if lifted[rows].any() else ""
        remark = f"The flow exceeds sn_mva on {counted(above_sn.sum(), 'impedance')}." * above_sn[rows].any().item()
        yield Finding("unrated", et, branches.element[rows], details, lead, template, remark)

    for et, table, rows in by_type(branches, lifted & ~unrated & ~placeholder, flow_mw / branches.rating_mw):
        details = [f"at {amount(100 * flow_mw[k] / branches.rating_mw[k], '%')}{_state(branches, k)}" for k in rows]
        yield Finding("unlimited", et, branches.element[rows], details, "To enforce it", _restore_limits(net, table))


def _state(branches: Branches, k: int) -> str:
    if np.isfinite(branches.max_percent[k]):
        return ", unlimited only after an outage"
    return ", unlimited only in the intact grid" if np.isfinite(branches.max_percent_nminus1[k]) else ""


def _restore_limits(net: pandapowerNet, table: str) -> str:
    names = [name for name in LIMIT_COLUMNS if name in net[table]]
    cells = f"net.{table}.loc[ROWS, {json.dumps(names if len(names) > 1 else names[0])}]"
    return f"{cells} = {cells}.replace([0, float('inf')], 100)" if len(names) > 1 else f"{cells} = 100"


def _rate(table: str, branches: Branches, flow_mw: Floats) -> tuple[str, str]:
    """Only the user knows the rating. The example lies above the flows, so that pasting it invents no overload."""
    if table == "switch" and not branches.by_p.any():
        return "With your kA in place of 4.0", 'net.switch.loc[ROWS, "in_ka"] = 4.0'
    highest = float(flow_mw.max()) if flow_mw.max() > 1e-3 else 99.0  # idle branches give no hint of their size
    step = 10 ** math.floor(math.log10(highest))
    example = float((highest // step + 1) * step)
    return f"With your MW in place of {example}", f'net.{table}.loc[ROWS, "max_p_mw"] = {example}'


def _switches(net: pandapowerNet, grid: Grid) -> Iterator[Finding]:
    """The closed switches that are no branch of their own."""
    if not len(net.switch):
        return
    index, in_ka, code = labels(net, "switch"), numbers(net, "switch", "in_ka"), net.switch.et.to_numpy(object)
    closed = flags(net, "switch", "closed") & (grid.branches.find("switch", index) < 0)
    element, live = labels(net, "switch", "element"), grid.bus[grid.bus_node >= 0]

    unrated: Bools = np.zeros(len(index), bool)
    for letter, et in _SWITCH_TYPES.items():
        unrated |= closed & (code == letter) & (in_ka <= 0) & (grid.branches.find(et, element) >= 0)
    if unrated.any():
        details = [f"in_ka {value:g}" for value in in_ka[unrated]]
        lead, template = _rate("switch", grid.branches[:0], np.zeros(0))
        yield Finding("unrated", "switch", index[unrated], details, lead, template)

    fused = closed & (code == "b") & (in_ka > 0) & np.isfinite(in_ka)
    fused &= np.isin(element, live) & np.isin(labels(net, "switch", "bus"), live)
    if fused.any():
        details = [f"in_ka {value:g}" for value in in_ka[fused]]
        template = 'net.switch.loc[ROWS, "z_ohm"] = 1e-6 * net.switch.bus.map(net.bus.vn_kv) ** 2'
        yield Finding("unwatched_switch", "switch", index[fused], details, "To give it a small impedance", template)


def _ignored_taps(net: pandapowerNet, branches: Branches) -> Iterator[Finding]:
    for table, et in (("trafo", "trafo"), ("trafo3w", "trafo3w_hv")):
        if not len(net[table]) or "tap_changer_type" not in net[table]:
            continue
        offset = np.nan_to_num(numbers(net, table, "tap_pos") - numbers(net, table, "tap_neutral"))
        percent, degree = (numbers(net, table, f"tap_step_{unit}", 0.0) for unit in ("percent", "degree"))
        untyped = net[table].tap_changer_type.isna().to_numpy() & ~flags(net, table, "tap_dependency_table")
        live = branches.find(et, labels(net, table)) >= 0
        rows: Ints = np.flatnonzero(untyped & live & (offset != 0) & ((percent != 0) | (degree != 0)))
        if len(rows):
            details = [f"{offset[k]:+g} from neutral" for k in rows]
            kinds = f'net.{table}.tap_step_percent.abs().gt(0).map({{True: "Ratio", False: "Ideal"}})'
            template = f'net.{table}["tap_changer_type"] = net.{table}.tap_changer_type.astype(object)'
            template = template + "; " if net[table].tap_changer_type.dtype.kind == "f" else ""
            template += f'net.{table}.loc[ROWS, "tap_changer_type"] = {kinds}'
            yield Finding("ignored_tap", table, labels(net, table)[rows], details, "To make it act", template)
