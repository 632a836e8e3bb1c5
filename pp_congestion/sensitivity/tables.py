"""Sensitivities as labelled tables."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import InputError, check_choice, check_flag, check_number
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.model import Elements, Grid
from pp_congestion.grid.outages import OutageOption, Outages, OutageSet, read_outages
from pp_congestion.grid.powerflow import run_flow
from pp_congestion.grid.scratch import scratch_copy
from pp_congestion.grid.select import BranchList, Element, Slack, select_branches, slack_weights
from pp_congestion.sensitivity.ac import Values, loading_phasor
from pp_congestion.sensitivity.ac_solver import AcSolver
from pp_congestion.sensitivity.dc import BLOCK, DcModel, Factors, rereference
from pp_congestion.sensitivity.outages import OutageFactors
from pp_congestion.sensitivity.zbus import ZbusFactors

MAX_MEMORY_MB = 1000.0
OneOutage = Element | list[Element] | Outages


def ptdf(
    net: pandapowerNet,
    branches: BranchList | None = None,
    *,
    slack: Slack | None = None,
    outage: OneOutage | None = None,
    max_memory_mb: float = MAX_MEMORY_MB,
) -> pd.DataFrame:
    """Power transfer distribution factors: MW into each branch's from or hv end per MW injected at each bus.

    Args:
        branches: elements such as ``("line", 3)``, or table names. The default is every live branch.
        slack: where the power is withdrawn: a bus, or ``{bus: weight}``. By default the net's slacks take
            it as in ``rundcpp``, as they also do in islands that hold none of the buses named.
        outage: an element, or a list of elements, that has tripped.
        max_memory_mb: a larger table is refused.

    Returns:
        Rows ``(et, element)`` and one column for each bus label. Dead buses are NaN, dead branches 0.

    Example:
        >>> import pp_congestion as pc
        >>> round(float(pc.ptdf(pc.networks.zhao14(), [("line", 5)]).loc[("line", 5), 2]), 4)
        0.468
    """
    model = DcModel(build_grid(net, rated=False))
    weights = slack_weights(model.grid, slack)
    rows = rows_under(net, model, outage)
    return bus_table(
        net, model.grid, branches, lambda b: rereference(model.grid.island, rows(b), weights), max_memory_mb
    )


def zbus_sensitivity(
    net: pandapowerNet,
    branches: BranchList | None = None,
    *,
    slack: Slack | None = None,
    outage: OneOutage | None = None,
    voltages: str = "flat",
    shunts: bool = True,
    end: str = "from",
    max_memory_mb: float = MAX_MEMORY_MB,
) -> pd.DataFrame:
    """The bus impedance matrix sensitivity of Zhao (2019), eq. 5.20, in MW per MW injected.

    Signs, the result and the other arguments are those of ``ptdf``.

    Args:
        slack: the bus whose row and column leave Ybus, or weights. It replaces its island's slacks.
        outage: applied through the DC outage factors.
        voltages: ``"flat"``, or ``"ac"`` for those of ``runpp``.
        shunts: whether Ybus holds line charging and bus shunts, as in the thesis. On large grids they
            take the factors far from the real flows.
        end: where the flow is measured: at the ``"from"`` (or hv) end, or at the ``"to"`` end. Its sign is the same.

    Example:
        >>> import pp_congestion as pc
        >>> round(float(pc.zbus_sensitivity(pc.networks.zhao14(), [("line", 5)]).loc[("line", 5), 2]), 4)
        0.4578
    """
    model = DcModel(build_grid(net, rated=False))
    factors = zbus_factors(net, model, voltages, shunts, slack_weights(model.grid, slack), end)
    return bus_table(net, model.grid, branches, rows_under(net, model, outage, factors), max_memory_mb)


def ac_sensitivity(
    net: pandapowerNet,
    branches: BranchList | None = None,
    *,
    slack: Slack | None = None,
    quantity: str = "p_mw",
    max_memory_mb: float = MAX_MEMORY_MB,
) -> pd.DataFrame:
    """The change of each branch's AC flow per MW injected at each bus, from the Jacobian of ``runpp``.

    Gens hold their voltage and the slacks cover the change in losses. The result and the other arguments
    are those of ``ptdf``.

    Args:
        quantity: ``"p_mw"`` or ``"q_mvar"`` into the from or hv end, or ``"loading_percent"``.

    Example:
        >>> import pp_congestion as pc
        >>> table = pc.ac_sensitivity(pc.networks.zhao14(), [("line", 5)], quantity="loading_percent")
        >>> int(table.loc[("line", 5)].idxmax())
        2
    """
    check_choice("quantity", quantity, ("p_mw", "q_mvar", "loading_percent"))
    grid = build_grid(net, rated=quantity == "loading_percent")
    weights = slack_weights(grid, slack)
    model = DcModel(grid)
    solver = AcSolver(net, OutageFactors(model, read_outages(net, grid, None, model.unit_injection_mw)))
    solver.start_from(run_flow(scratch_copy(net), grid, "ac"))
    flows = solver.intact(solver.schedule())

    def rows(asked: Ints) -> Floats:
        own, state = np.arange(len(asked)), np.zeros(len(asked), np.int64)
        values = Values(solver, flows, state)
        if quantity == "loading_percent":
            end = flows.end_load_mw[0, asked].argmax(axis=1)
            direction = np.exp(-1j * np.angle(loading_phasor(flows, state, asked, end)))
            values.add_loading(own, asked, end, 100 * direction / solver.model.ratings.rating_mva[asked])
        else:
            weight = np.full(len(asked), 1.0 + 0j if quantity == "p_mw" else -1j)
            values.add_power(own, grid.branches.host[asked], state, weight)
        return rereference(grid.island, values.gradient.node_p[:, solver.model.grid_node], weights)

    return bus_table(net, grid, branches, rows, max_memory_mb)


def lodf(
    net: pandapowerNet,
    branches: BranchList | None = None,
    outages: OutageOption = None,
    *,
    max_memory_mb: float = MAX_MEMORY_MB,
) -> pd.DataFrame:
    """Line outage distribution factors: MW added to each branch per MW that the tripped one carried.

    Args:
        branches: as in ``ptdf``.
        outages: lines, trafos and impedances, or their table names; by default all that are live. A
            trafo3w or a group has no single factor: use ``ptdf(outage=...)`` or ``find_congestion``.

    Returns:
        Rows and columns ``(et, element)``. A branch has -1 for its own outage. The column of an outage
        that splits the grid is NaN.

    Example:
        >>> import pp_congestion as pc
        >>> float(pc.lodf(pc.networks.zhao14(), [("line", 1)], [("line", 0)]).iloc[0, 0].round(6))
        1.0
    """
    model = DcModel(build_grid(net, rated=False))
    labels, rows = select_branches(net, model.grid, branches)
    single = ["line", "trafo", "impedance"]
    named = single if outages is None or (isinstance(outages, str) and outages == "all") else outages
    tripped = read_outages(net, model.grid, named, model.unit_injection_mw)
    if not tripped.labels.of_type(*single).all():
        raise InputError("lodf takes outages of one line, trafo or impedance; use ptdf(outage=...) for others")
    _check_size(len(rows), len(tripped), max_memory_mb, "branches or outages")
    factors, host = OutageFactors(model, tripped), model.grid.branches.host
    values = np.zeros((len(rows), len(tripped)))
    whole = np.flatnonzero(tripped.screened & (tripped.branch >= 0))
    for start in range(0, len(whole), BLOCK):
        values[:, whole[start : start + BLOCK]] = factors.lodf(whole[start : start + BLOCK])[rows]
    for outage, trip in tripped.trips.items():
        if len(trip.branches):  # one circuit of several, per MW on all of them
            unit_flow = np.isin(host, trip.branches).astype(float)
            values[:, outage] = (factors.state(outage).flows(unit_flow) - unit_flow)[rows]
    values[rows < 0] = 0.0
    stubs = np.flatnonzero(~tripped.screened & (tripped.branch >= 0))
    values[:, stubs] = np.where(np.append(host, -1)[rows, None] == tripped.branch[stubs], -1.0, 0.0)
    values[:, tripped.splitting] = np.nan
    return pd.DataFrame(values, index=_index(labels), columns=_index(tripped.labels), copy=False)


def zbus_factors(
    net: pandapowerNet, model: DcModel, voltages: str, shunts: bool, weights: Floats | None = None, end: str = "from"
) -> ZbusFactors:
    """The Zbus factors for the options ``voltages`` and ``shunts``."""
    check_choice("the Zbus voltages", voltages, ("flat", "ac"))
    check_flag("the Zbus shunts", shunts)
    check_choice("end", end, ("from", "to"))
    flow = run_flow(scratch_copy(net), model.grid, "ac") if voltages == "ac" else None
    return ZbusFactors(model, voltages=flow, shunts=shunts, weights=weights, end=int(end == "to"))


def read_one_outage(net: pandapowerNet, model: DcModel, outage: OneOutage) -> OutageSet:
    """The ``outage`` option as a set of one, which is screened even if it splits the grid."""
    rules = replace(outage if isinstance(outage, Outages) else Outages([outage]), splitting="screen")
    tripped = read_outages(net, model.grid, rules, model.unit_injection_mw)
    if len(tripped) != 1 or isinstance(outage, str):
        raise InputError(f"outage must be one element, or one list of elements that trip together, not {outage!r}")
    return tripped


def rows_under(
    net: pandapowerNet, model: DcModel, outage: OneOutage | None, factors: Factors | None = None
) -> Callable[[Ints], Floats]:
    """A function that gives rows of the PTDF (or of ``factors``) after one outage, with NaN where it cuts off."""
    intact = (factors or model).rows
    if outage is None:
        return intact
    tripped = read_one_outage(net, model, outage)
    if not tripped.screened[0]:
        return intact
    state = OutageFactors(model, tripped).state(0)

    def rows(branches: Ints) -> Floats:
        values = state.rows(branches, factors)
        values[:, state.trip.cut_nodes] = np.nan
        return values

    return rows


def bus_table(
    net: pandapowerNet,
    grid: Grid,
    branches: BranchList | None,
    rows: Callable[[Ints], Floats],
    max_memory_mb: float,
) -> pd.DataFrame:
    """Branches x buses, from a function that gives the rows of some of the grid's branches by node."""
    labels, asked = select_branches(net, grid, branches)
    _check_size(len(asked), len(grid.bus), max_memory_mb, "branches")
    values = np.empty((len(asked), len(grid.bus)))
    values[asked < 0] = grid.by_bus(np.zeros(grid.n_nodes))
    live = np.flatnonzero(asked >= 0)
    for start in range(0, len(live), 4 * BLOCK):
        block = live[start : start + 4 * BLOCK]
        values[block] = grid.by_bus(rows(asked[block]))
    return pd.DataFrame(values, index=_index(labels), columns=pd.Index(grid.bus), copy=False)


def _index(labels: Elements) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([labels.et, labels.element], names=["et", "element"])


def _check_size(rows: int, columns: int, max_memory_mb: float, fewer: str) -> None:
    check_number("max_memory_mb", max_memory_mb)
    size_mb = 8e-6 * rows * columns
    if size_mb > max_memory_mb:
        raise InputError(
            f"a table of {rows} x {columns} needs {size_mb:,.0f} MB of memory, more than max_memory_mb="
            f"{max_memory_mb:g}. Ask for fewer {fewer}, or raise max_memory_mb. The studies never need the whole table."
        )
