"""What the voltage plots share: the voltages that a study has stored, and how buses outside their band are marked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Columns, Complexes, Floats
from pp_congestion.errors import InputError, StaleResultError, check_choice
from pp_congestion.grid.powerflow import TOLERANCE_PU, voltage_band
from pp_congestion.plotting import style
from pp_congestion.study.records import Record, records, require
from pp_congestion.study.summary import counted

CALLS = {"congestion": "find_congestion", "redispatch": "run_redispatch", "series": "run_redispatch_series"}
SIDES = np.array([-1, 1])
"""Arrays of the shape (buses, 2) have the lower end first."""
_DRAWN_LIMITS_PU = (0.75, 1.25)
"""A limit beyond these stands for none, as pandapower's 0 and 2 p.u. do, and would only flatten a chart."""
_MARKS = (("below", "v", style.PURPLE), ("above", "^", style.RED))


@dataclass(frozen=True)
class BusVoltages(Columns):
    """The lowest and the highest voltage of each row of ``net.bus``, shape (buses, 2); NaN where there is none."""

    vm_pu: Floats
    """In the intact grid, where both are the same. For a series, the extremes of all steps and outages."""
    band_pu: Floats
    outside: Bools
    outage_vm_pu: Floats
    outage_band_pu: Floats

    @property
    def outside_after_outage(self) -> Bools:
        """The ends of the band that only an outage breaks."""
        return (_beyond_pu(self.outage_vm_pu, self.outage_band_pu) > TOLERANCE_PU) & ~self.outside

    @property
    def ever_outside(self) -> Bools:
        """The buses that are outside their band, intact or after an outage."""
        return np.logical_or.reduce(self.outside | self.outside_after_outage, axis=1)

    @property
    def n_outside(self) -> int:
        """How many those are."""
        return int(self.ever_outside.sum())

    @property
    def critical_pu(self) -> Floats:
        """Of each bus's two voltages, the one that is further from the middle of its band."""
        low, high = _beyond_pu(self.vm_pu, np.clip(self.band_pu, *_DRAWN_LIMITS_PU)).T
        return np.where(low > high, self.vm_pu[:, 0], self.vm_pu[:, 1])


@dataclass(frozen=True)
class VoltageResult:
    """The voltages of one study. If it moves nothing, ``after`` is ``before``."""

    study: str
    before: BusVoltages
    after: BusVoltages
    caveat_before: str = ""
    """A further line for a title, which says what ``before`` lacks."""
    caveat_after: str = ""

    @property
    def moves(self) -> bool:
        """Whether there is a before and an after."""
        return self.before is not self.after


def has_voltages(study: str, record: Record) -> bool:
    """Whether a study has stored the voltages of its buses."""
    return study in CALLS and f"res_{study}_bus" in record.tables


def require_voltages(net: pandapowerNet, study: str) -> Record:
    """The record of a study, if it is current and has voltages."""
    record = require(net, study, CALLS[study])
    if record.options.get("flow") != "ac":
        raise InputError(f"{CALLS[study]} ran in DC, which has no voltages; call it with flow='ac'")
    if not has_voltages(study, record):
        raise StaleResultError(
            f"an earlier release saved the results of {CALLS[study]} without voltages; call it again"
        )
    return record


def read_voltages(net: pandapowerNet, study: str | None) -> VoltageResult:
    """The voltages of a study; by default of the last one that has any."""
    check_choice("study", study, (None, *CALLS))
    if study is None:
        known = {name: record for name, record in records(net).items() if name in CALLS}
        if not known:
            raise StaleResultError(f"the net has no voltages; call one of {', '.join(CALLS.values())} with flow='ac'")
        study = ([name for name in known if has_voltages(name, known[name])] or list(known))[-1]
    record = require_voltages(net, study)
    table = net[f"res_{study}_bus"].reindex(net.bus.index)
    if study == "series":
        before = _of_series(net, table, "_before")
        after = before if record.options.get("find_only") else _of_series(net, table, "")
        missing = net.res_series_step[["max_vm_before_pu", "max_vm_pu"]].isna().sum()
        caveats = (f"\nwithout the {counted(count, 'step')} that failed" * bool(count) for count in missing)
        return VoltageResult(study, before, after, *caveats)
    after = _of_point(net, table.vm_pu, table.reindex(columns=["lowest_vm_pu", "highest_vm_pu"]).to_numpy(float))
    if study == "congestion":
        return VoltageResult(study, after, after)
    is_switched = bool(record.tables.get("res_redispatch_switching"))  # its voltage limits are of the switched grid
    intact_only = "lowest_vm_pu" in table and (is_switched or not record.options.get("voltage_limits"))
    caveat = "\nbefore the redispatch, only the intact grid counts" * intact_only
    outage_vm_pu = np.full((len(net.bus), 2), np.nan) if is_switched else _outage_voltages_before(net)
    return VoltageResult(study, _of_point(net, table.vm_before_pu, outage_vm_pu), after, caveat)


def _beyond_pu(vm_pu: Floats, band_pu: Floats) -> Floats:
    return SIDES * (vm_pu - band_pu)


def _of_point(net: pandapowerNet, intact: pd.Series, outage_vm_pu: Floats) -> BusVoltages:
    vm_pu = np.column_stack([intact.to_numpy(float)] * 2)
    band_pu, outage_band_pu = (np.column_stack(voltage_band(net, after)) for after in (False, True))
    return BusVoltages(vm_pu, band_pu, _beyond_pu(vm_pu, band_pu) > TOLERANCE_PU, outage_vm_pu, outage_band_pu)


def _outage_voltages_before(net: pandapowerNet) -> Floats:
    """A redispatch keeps only those that broke a limit, and only with ``voltage_limits``."""
    vm_pu, limits = np.full((len(net.bus), 2), np.nan), net.get("res_redispatch_voltage", pd.DataFrame())
    if len(limits):
        broken = limits[limits.outage_et.notna() & (limits.violation_before_pu > 0)].sort_values("violation_before_pu")
        vm_pu[net.bus.index.get_indexer(broken.bus), (broken.direction > 0).to_numpy(int)] = broken.vm_before_pu
    return vm_pu


def _of_series(net: pandapowerNet, table: pd.DataFrame, when: str) -> BusVoltages:
    """The table says whether a bus was outside, but not under which of its two bands; so the side is inferred."""
    vm_pu = table[[f"lowest_vm{when}_pu", f"highest_vm{when}_pu"]].to_numpy(float)
    point = _of_point(net, table[f"lowest_vm{when}_pu"], np.full(vm_pu.shape, np.nan))
    beyond = np.array([_beyond_pu(vm_pu, band) for band in (point.band_pu, point.outage_band_pu)])
    beyond_both = beyond.min(axis=0) > TOLERANCE_PU
    likelier = beyond.max(axis=0) == beyond.max(axis=(0, 2))[:, None]
    side = np.where(beyond_both.any(axis=1, keepdims=True), beyond_both, likelier)
    return replace(point, vm_pu=vm_pu, outside=side & (table[[f"outside{when}_hours"]].to_numpy(float) > 0))


def count_outside(voltages: BusVoltages) -> str:
    """``3 buses outside the band``, for a title."""
    count = voltages.n_outside
    only = count - int(voltages.outside.any(axis=1).sum())
    text = f"{counted(count, 'bus', 'buses') if count else 'no bus'} outside the band"
    return text + f", {only:,} only after an outage" * bool(only)


def mark_outside(
    ax: Axes, voltages: BusVoltages, points: Complexes, outage_points: Complexes, size: float, when: str = ""
) -> list[Line2D]:
    """Draw a triangle at each broken end of a band, hollow after an outage. Points have the shape (buses, 2)."""
    entries = []
    for after_outage, chosen, at in ((0, voltages.outside, points), (1, voltages.outside_after_outage, outage_points)):
        for side, (word, marker, color) in enumerate(_MARKS):
            if len(own := at[chosen[:, side], side]):
                look: dict[str, Any] = {
                    "label": f"{word} the band{when}{' (N-1)' * after_outage}",
                    "markerfacecolor": "none" if after_outage else color,
                    "markeredgecolor": color if after_outage else style.DARK,
                    "markeredgewidth": 1.4 if after_outage else 0.5,
                }
                entries += ax.plot(own.real, own.imag, marker, markersize=size, zorder=5.5 - after_outage / 4, **look)
    return entries


def worst_labels(net: pandapowerNet, buses: pd.Index, voltages: BusVoltages) -> list[tuple[int, float, str]]:
    """The bus that is furthest below its band and the one furthest above, as its position, its voltage and a label."""
    intact = np.where(voltages.outside, np.maximum(_beyond_pu(voltages.vm_pu, voltages.band_pu), TOLERANCE_PU), 0.0)
    outage = np.nan_to_num(_beyond_pu(voltages.outage_vm_pu, voltages.outage_band_pu) - TOLERANCE_PU)
    beyond_pu, vm_pu, found = np.r_[intact, outage], np.r_[voltages.vm_pu, voltages.outage_vm_pu], []
    for side in np.flatnonzero(beyond_pu.max(axis=0) > 0):
        worst = int(beyond_pu[:, side].argmax())
        after_outage, row = divmod(worst, len(voltages))
        name, own_pu = style.element_labels(net, ["bus"], [buses[row]])[0], float(vm_pu[worst, side])
        found.append((row, own_pu, f"{name}: {own_pu:.4f} p.u.{' (N-1)' * after_outage}"))
    return found


def usual_band(band_pu: Floats) -> Floats:
    """The band that most of the buses have."""
    bands, counts = np.unique(band_pu, axis=0, return_counts=True)
    return bands[counts.argmax()]


def draw_band(ax: Axes, band_pu: Floats, label: str = "band", linestyle: str = "--") -> list[Line2D]:
    """Draw the usual band as lines across a chart, and return its entry for the legend."""
    usual = usual_band(band_pu)
    shown = usual[(usual > _DRAWN_LIMITS_PU[0]) & (usual < _DRAWN_LIMITS_PU[1])]
    label += f"{' of most buses' * bool((band_pu != usual).any())}: {usual[0]:g} to {usual[1]:g} p.u."
    look: dict[str, Any] = {"color": style.DARK, "linestyle": linestyle, "linewidth": 1, "label": label, "zorder": 3}
    return [ax.axhline(limit, **look) for limit in shown][:1]
