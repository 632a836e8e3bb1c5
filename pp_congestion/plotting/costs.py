"""Charts of what a redispatch costs, and of who pays."""

import copy
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pandapower import pandapowerNet

from pp_congestion.allocation.run import allocate_cost
from pp_congestion.errors import CongestionWarning, InfeasibleError, InputError, check_count, check_number, warn
from pp_congestion.grid.scratch import scratch_copy
from pp_congestion.grid.select import Element, Slack, select_branches
from pp_congestion.plotting import style
from pp_congestion.redispatch.run import run_redispatch
from pp_congestion.study.context import Study
from pp_congestion.study.records import require

_NAMES = {"pro_rata": "pro rata", "ptdf": "PTDF", "zbus": "Zbus", "ac": "AC"}
_BILL = "bill (per hour; a credit is negative)"


def plot_bills(
    net: pandapowerNet,
    methods: Iterable[str] | None = None,
    *,
    slack: Slack | None = None,
    counterflows: str = "reward",
    generator_share: float = 0.0,
    max_payers: int = 12,
    ax: Axes | None = None,
) -> Axes:
    """Bars of the largest bills and credits per hour: those in ``net.res_allocation``, or by several methods.

    Args:
        methods: methods of ``allocate_cost``, such as ``["pro_rata", "ptdf", "zbus", "tracing"]``. Each shares
            the last redispatch anew; the net is not changed.
        slack, counterflows, generator_share: as in ``allocate_cost``, for ``methods``.
        max_payers: show those whose bill by any method is furthest from zero.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch(net)
        >>> ax = pc.plotting.plot_bills(net, ["pro_rata", "ptdf"])
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['pro rata', 'PTDF']
    """
    check_count("max_payers", max_payers)
    if methods is None:
        if (slack, counterflows, generator_share) != (None, "reward", 0.0):
            raise InputError("slack, counterflows and generator_share need methods, as the stored bills are fixed")
        tables = {require(net, "allocation", "allocate_cost").options["method"]: net.res_allocation}
    else:
        tables, work = {}, copy.copy(net)
        for method in _listed("methods", methods):
            allocate_cost(work, method, slack=slack, counterflows=counterflows, generator_share=generator_share)
            tables[method] = work.res_allocation
    bills = pd.DataFrame({method: table.set_index(["et", "element"]).cost for method, table in tables.items()})
    shown = bills.iloc[style.largest(bills.abs().max(axis=1), max_payers)].fillna(0.0)
    shown = shown.iloc[style.largest(shown.mean(axis=1), len(shown))]
    ax = _payer_axes(ax, net, shown.index.to_frame(), 0.2 + 0.07 * len(tables))
    height = 0.8 / len(tables)
    for k, (method, bill) in enumerate(shown.items()):
        place = np.arange(len(shown)) - 0.4 + (k + 0.5) * height
        ax.barh(place, bill, height, color=style.PALETTE[k], label=_NAMES.get(method, method))
    whole = bills.iloc[:, 0].sum()
    title = f"Bills for {whole:,.0f} per hour" if whole > -0.5 else f"Bills for a net refund of {-whole:,.0f} per hour"
    title += _part(len(shown), len(bills), "largest")
    style.legend_below(ax)
    return style.finish_chart(ax, title, _BILL, "", values="x")


def plot_bill_ranges(net: pandapowerNet, *, max_payers: int = 12, ax: Axes | None = None) -> Axes:
    """The result of ``compare_slacks``: each payer's bill per hour for every slack, the widest ranges first.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch(net), pc.compare_slacks(net)
        >>> pc.plotting.plot_bill_ranges(net).get_title("left")
        'PTDF bills for 5 choices of the slack'
    """
    check_count("max_payers", max_payers)
    method = require(net, "slack_comparison", "compare_slacks").options["method"]
    ranges = net.res_allocation_range
    shown = ranges.iloc[style.largest(ranges["range"], max_payers)]
    shown = shown.assign(place=np.arange(len(shown)))
    bills = net.res_allocation_slack.merge(shown[["et", "element", "place"]])
    ax = _payer_axes(ax, net, shown, 0.3)
    ax.hlines(shown.place, shown.min_cost, shown.max_cost, style.LIGHT, linewidth=6, label="range")
    count = bills.slack_bus.nunique()
    if count <= len(style.PALETTE) - 1:
        for k, (bus, own) in enumerate(bills.groupby("slack_bus", sort=False)):
            look: dict[str, Any] = {"marker": (style.MARKERS + "P")[k], "color": style.PALETTE[k]}
            ax.plot(own.cost, own.place, linestyle="", label=f"slack at bus {bus}", **look)
    else:
        ax.plot(bills.cost, bills.place, "|", color=style.BLUE, markersize=10, label="one slack")
    choices = f"{count:,} choices" if count > 1 else "one choice"
    title = f"{_NAMES[method]} bills for {choices} of the slack{_part(len(shown), len(ranges), 'widest')}"
    style.legend_below(ax)
    return style.finish_chart(ax, title, _BILL, "", values="x")


def plot_cost_curve(
    net: pandapowerNet,
    branch: Element | None = None,
    *,
    levels_percent: Iterable[float] | None = None,
    sensitivities: Iterable[str] = ("ptdf", "zbus"),
    correct: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The cost per hour of a DC redispatch against one branch's level of overloading (Zhao 2019, chapter 5).

    At a level of x % the branch is limited to (100 - x) % of its scheduled flow; all other limits stay. Each
    point is a redispatch of a copy of the net. A cross marks one after which ``rundcpp`` still shows an
    overload, and a level without any solution is left out, with a warning.

    Args:
        branch: by default the one that is furthest above its limit.
        levels_percent: by default six, from 0 to the present level, or to 30 if the branch is not overloaded.
        sensitivities: values of ``sensitivity`` in ``run_redispatch``.
        correct: as in ``run_redispatch``. The default is the single step that the thesis takes.

    Example:
        >>> import pp_congestion as pc
        >>> ax = pc.plotting.plot_cost_curve(pc.networks.zhao14(), levels_percent=[7, 33])
        >>> ax.lines[0].get_ydata().round().tolist()
        [1162.0, 5525.0]
    """
    names = _listed("sensitivities", sensitivities)
    et, element, flow_mw, present = _swept_branch(net, branch)
    default = np.linspace(0, present if present > 0 else 30, 6)
    levels = _listed("levels_percent", default if levels_percent is None else levels_percent)
    for level in levels:
        check_number("each of levels_percent", level, most=99.999)
    levels, work = sorted(levels), scratch_copy(net)
    work[et].loc[element, "max_loading_percent"] = 100.0
    cost, secure = np.full((len(names), len(levels)), np.nan), np.ones((len(names), len(levels)), bool)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CongestionWarning)
        for k, column in np.ndindex(cost.shape):
            work[et].loc[element, "max_p_mw"] = flow_mw * (1 - levels[column] / 100)
            try:
                summary = run_redispatch(work, sensitivity=names[k], correct=correct, progress=False)
            except InfeasibleError:
                warn(f"No redispatch exists at a level of {levels[column]:.3g} %, so the curve leaves it out.")
            else:
                cost[k, column], secure[k, column] = summary.cost, summary.secure
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(message)

    ax = style.own_axes(ax)
    for k, name in enumerate(names):
        look: dict[str, Any] = {"marker": style.MARKERS[k], "color": style.PALETTE[k], "markerfacecolor": "white"}
        ax.plot(levels, cost[k], "--" if k else "-", markersize=7, label=_NAMES[name], **look)
    if not secure.all():
        failed = np.broadcast_to(levels, cost.shape)[~secure]
        ax.plot(failed, cost[~secure], "x", color=style.DARK, markersize=5, label="rundcpp still shows an overload")
    ax.update_datalim([(levels[0], 0)])
    ax.autoscale_view()
    style.legend_below(ax)
    title = f"Cost of relieving {style.element_labels(net, [et], [element])[0]}, which carries {flow_mw:,.1f} MW"
    return style.finish_chart(ax, title, "level of overloading (% of the flow)", "redispatch cost (per hour)")


def _swept_branch(net: pandapowerNet, branch: Element | None) -> tuple[str, int, float, float]:
    """The branch, the magnitude of its flow, and its level of overloading."""
    study = Study(net)
    branches, flow_mw = study.grid.branches, np.abs(study.model.flow_mw)
    used = np.where(branches.of_type("line", "trafo", "impedance", "switch"), flow_mw / branches.limit_mw, 0.0)
    if branch is None and not used.any():
        raise InputError("no branch with a limit carries a flow; pass branch, such as ('line', 3)")
    rows = [used.argmax()] if branch is None else select_branches(net, study.grid, branch)[1]
    if len(rows) != 1 or rows[0] < 0 or flow_mw[rows[0]] < 1e-6 or branches.et[rows[0]].startswith("trafo3w"):
        raise InputError(f"branch must be one line, trafo, impedance or switch that carries a flow, not {branch!r}")
    row = rows[0]
    level = 100 * (1 - branches.limit_mw[row] / flow_mw[row])
    return branches.et[row], int(branches.element[row]), float(flow_mw[row]), float(level)


def _listed(name: str, values: Any) -> list[Any]:
    listed = list(dict.fromkeys(values)) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not listed:
        raise InputError(f"{name} must not be empty")
    return listed


def _payer_axes(ax: Axes | None, net: pandapowerNet, payers: pd.DataFrame, row_inches: float) -> Axes:
    ax = style.own_axes(ax, (style.CHART_INCHES[0], 1.5 + row_inches * len(payers)))
    ax.set_yticks(np.arange(len(payers)), style.element_labels(net, payers.et, payers.element))
    ax.set_ylim(len(payers) - 0.5, -0.5)
    for row in range(1, len(payers), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", linewidth=0, zorder=0)
    ax.axvline(0, color=style.DARK, linewidth=0.8)
    return ax


def _part(shown: int, count: int, which: str) -> str:
    return f": the {shown} {which} of {count:,}" if shown < count else ""
