"""Who causes the flow on a branch."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import check_flag, warn
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.outages import Outages, Trip
from pp_congestion.grid.select import BranchList, select_branches
from pp_congestion.market.zonal import ZoneOption
from pp_congestion.sensitivity.dc import DcModel
from pp_congestion.sensitivity.state import GridState
from pp_congestion.sensitivity.tables import OneOutage, read_one_outage
from pp_congestion.sharing.colouring import NOISE_MW, Colouring, Zones
from pp_congestion.study.summary import counted


def decompose_flows(
    net: pandapowerNet,
    branches: BranchList | None = None,
    *,
    zones: ZoneOption = None,
    outage: OneOutage | None = None,
    transit: bool = False,
) -> pd.DataFrame:
    """Split the flows of ``rundcpp`` by their cause: trade between zones, each zone's own supply, and phase shifts.

    Slacks count as generators of their zone, with what ``rundcpp`` has them give. A dcline between zones is trade,
    and one inside a zone belongs to that zone's own supply.

    Args:
        branches: elements such as ``("line", 3)``, or table names. The default is every live branch.
        zones: a column of ``net.bus``, or ``{bus: zone}``. By default those of ``find_zones``, else ``net.bus.zone``.
        outage: an element, or a list of elements, that has tripped.
        transit: also split ``allocated`` into the columns ``import_export`` and ``transit``.

    Returns:
        Rows ``(et, element)``, in MW. ``p_mw`` is the flow into the from or hv end. The parts are positive along
        the flow and negative against it, so they sum to the size of ``p_mw``: ``allocated`` from the zones' net
        positions, ``internal`` from the supply within the branch's own zone, ``pst`` from phase shifts, and
        ``loop_<zone>`` from the supply within each other zone. A branch between zones has no internal flow.
        Dead branches are 0.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> zones = {bus: "north" if bus > 4 else "south" for bus in net.bus.index}
        >>> parts = pc.decompose_flows(net, [("line", 5)], zones=zones)
        >>> parts.columns.tolist()
        ['p_mw', 'allocated', 'internal', 'pst', 'loop_north', 'loop_south']
    """
    check_flag("transit", transit)
    model = DcModel(build_grid(net, rated=False))
    colouring = Colouring(model, Zones.read(net, model.grid, zones))
    labels, position = select_branches(net, model.grid, branches)
    point, live = (_state(net, model, outage), model.flow_mw, model.unit_injection_mw), position[position >= 0]
    colours = colouring.colours(*point)[live]
    p_mw = colours.sum(axis=1)
    direction = np.where(p_mw < -NOISE_MW, -1.0, 1.0)
    parts = colouring.parts(live, colours, direction)
    columns = {"p_mw": p_mw, "allocated": parts.allocated, "internal": parts.internal, "pst": parts.pst}
    columns |= {f"loop_{name}": loop_mw for name, loop_mw in zip(colouring.zones.names, parts.loop.T, strict=True)}
    if transit:
        transit_mw = colouring.transit(*point)[live] * direction + 0.0
        columns |= {"import_export": parts.allocated - transit_mw, "transit": transit_mw}
    values = np.zeros((len(position), len(columns)))
    values[position >= 0] = np.column_stack(list(columns.values()))
    index = pd.MultiIndex.from_arrays([labels.et, labels.element], names=["et", "element"])
    return pd.DataFrame(values, index, list(columns))


def _state(net: pandapowerNet, model: DcModel, outage: OneOutage | None) -> GridState:
    if outage is None:
        return GridState(model, Trip(), Outages([]))
    tripped = read_one_outage(net, model, outage)
    if buses := int(tripped.lost[0, 0]):
        warn(f"The outage cuts {counted(buses, 'bus', 'buses')} off from every slack, so nothing flows there.")
    return GridState(model, tripped.trip(model.grid, 0), tripped.rules)
