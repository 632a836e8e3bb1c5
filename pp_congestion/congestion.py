"""Find the overloaded branches."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import check_flag, shorten
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.powerflow import outside_band
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.check import MAX_AC_OUTAGES, Check
from pp_congestion.study.context import Study
from pp_congestion.study.options import FlowOptions
from pp_congestion.study.summary import CheckedSummary, Lines, amount
from pp_congestion.study.voltages import band_columns, voltage_table


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CongestionSummary(CheckedSummary):
    """What ``find_congestion`` found.

    Attributes:
        n_overloads: the rows of ``net.res_congestion``.
        max_loading_percent: the highest loading of a branch with a limit, intact or among those rows.
        voltage_violations: in AC, the buses outside their voltage band.
    """

    title: ClassVar[str] = "Congestion"
    n_overloads: int
    max_loading_percent: float
    voltage_violations: tuple[int, ...]

    def lines(self) -> Lines:
        scope = " in the intact grid" if self.n_outages and self.overloads.outage_et.isna().all() else ""
        lines = [*self.verdict_lines(), ("highest loading", amount(self.max_loading_percent, "%") + scope)]
        if self.voltage_violations:
            lines.append(("outside voltage band", f"bus {shorten(self.voltage_violations)}"))
        return lines


def find_congestion(
    net: pandapowerNet,
    *,
    flow: str = "dc",
    outages: OutageOption = None,
    all_pairs: bool = False,
    max_ac_outages: int = MAX_AC_OUTAGES,
    voltage_limits: bool = False,
    run_control: bool = False,
    progress: bool = True,
) -> CongestionSummary:
    """Find the branches whose ``loading_percent`` is above their limit, and write ``net.res_congestion``.

    Its ``p_mw`` is positive into the from or hv end; ``limit_mw`` and ``overload_mw`` are magnitudes. In AC,
    ``res_congestion_bus`` has every voltage in p.u., and ``res_congestion_voltage`` those outside their band.

    Args:
        flow: ``"dc"`` uses ``rundcpp``; ``"ac"`` uses ``runpp`` with the net's ``user_pf_options``.
        outages: ``"all"``, a list, or ``Outages``. They are listed in ``net.res_outage``.
        all_pairs: list every outage that overloads a branch, and not only its worst.
        max_ac_outages: in AC, the most outages that ``runpp`` replays. All of them are solved in AC.
        voltage_limits: in AC, a bus outside ``min_vm_pu`` to ``max_vm_pu`` is not secure, as an overload is not.
        run_control: in AC, the net's controllers act in every state, as in ``runpp(run_control=True)``.
        progress: show a bar once the run takes more than a few seconds.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> pc.find_congestion(net).secure
        False
        >>> net.res_congestion[["et", "element", "p_mw", "limit_mw"]].round(1)
             et  element   p_mw  limit_mw
        0  line        5  121.7      66.0
    """
    options = FlowOptions(
        flow=flow, max_ac_outages=max_ac_outages, voltage_limits=voltage_limits, run_control=run_control
    )
    check_flag("all_pairs", all_pairs)
    study = Study(net, outages=outages, progress=progress, flow=options)
    check = study.check()
    if isinstance(check, AcCheck):
        check.replay_worst(max_ac_outages)
    else:
        check.confirm(study.model.flow_mw)
    table = check.table(check.overloads(all_pairs=all_pairs, relative=True))
    loading = check.intact.loading_percent[np.isfinite(study.grid.branches.limit_mw)]
    summary = CongestionSummary(
        n_overloads=len(table),
        max_loading_percent=float(np.append(loading, table.loading_percent).max(initial=0)),
        voltage_violations=voltage_violations(check),
        **study.verdict(check, table.copy()),
    )
    tables, stored = {"res_congestion": table}, {"flow": flow, "all_pairs": all_pairs}
    if isinstance(check, AcCheck):
        buses = {"vm_pu": check.intact.bus_vm_pu} | band_columns(check.scan)
        tables["res_congestion_bus"] = pd.DataFrame(buses, index=study.grid.bus)
        tables["res_congestion_voltage"] = voltage_table(study.screen, check.voltages())
        stored |= {"voltage_limits": voltage_limits, "run_control": run_control}
    study.store("congestion", summary, tables, check=check, options=stored)
    return summary


def voltage_violations(check: Check) -> tuple[int, ...]:
    """The buses outside their voltage band in the intact grid; none in DC."""
    return tuple(check.grid.bus[outside_band(check.intact)].tolist()) if check.flow == "ac" else ()
