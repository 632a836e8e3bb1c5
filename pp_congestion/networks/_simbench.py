"""Read SimBench's extra-high-voltage grid and its profiles from the tables that the package simbench ships.

``get_simbench_net`` gives the same grid, but takes several times as long: it reads every profile down to the
households, and fuses the buses one by one.
"""

from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pp_congestion.errors import InputError

_LEAST_KV = 220
_NODE_COLUMNS = {
    "Line": ["nodeA", "nodeB"],
    "Transformer": ["nodeHV", "nodeLV"],
    **{table: ["node"] for table in ("Load", "RES", "PowerPlant", "Storage")},
}
_TYPES = ["LineType", "DCLineType", "TransformerType"]
_TIME_ZONE = "Europe/Berlin"


def import_simbench() -> ModuleType:
    """The optional package, or an error that says how to get it."""
    try:
        import simbench
    except ImportError:
        raise InputError(
            "SimBench grids and profiles need the package simbench: pip install simbench, "
            "or install pp_congestion with its extra [simbench]"
        ) from None
    return simbench


def read_grid(scenario: int) -> pandapowerNet:
    """The grid ``1-EHV-mixed--<scenario>-no_sw`` without profiles and measurements, its buses numbered from 0."""
    simbench = import_simbench()
    needed = ["Node", "Switch", "Coordinates", *_NODE_COLUMNS, *_TYPES]
    tables = simbench.read_csv_data(simbench.complete_data_path(scenario), ";", needed)
    nodes = tables["Node"][tables["Node"].vmR >= _LEAST_KV]
    bus_of = _fuse(nodes, tables.pop("Switch"))
    tables["Node"] = nodes.groupby(bus_of.to_numpy(), sort=False).first().assign(type="busbar", substation=np.nan)
    tables["Coordinates"] = tables["Coordinates"][tables["Coordinates"].id.isin(nodes.coordID)]
    for name, columns in _NODE_COLUMNS.items():
        table = tables[name][tables[name][columns].isin(bus_of.index).all(axis=1)]
        tables[name] = table.assign(**{column: table[column].map(bus_of) for column in columns})
    others = [name for name in simbench.csv_tablenames(["elements", "profiles", "types"]) if name not in tables]
    empty = {name: simbench.converter.format_information.get_columns(name) for name in others}
    net = simbench.csv_data2pp(tables | {name: pd.DataFrame(columns=columns) for name, columns in empty.items()})
    for unused in ("profiles", "loadcases", "substation"):
        net.pop(unused, None)
    return net


def _fuse(nodes: pd.DataFrame, switches: pd.DataFrame) -> pd.Series:
    """For the name of each node, that of the first node to which switches join it."""
    names = pd.Index(nodes.id)
    a, b = names.get_indexer(switches.nodeA), names.get_indexer(switches.nodeB)
    inside = (a >= 0) & (b >= 0)
    joined = coo_array((np.ones(inside.sum()), (a[inside], b[inside])), shape=(len(names), len(names)))
    return names.to_series().groupby(connected_components(joined, directed=False)[1]).transform("first")


def read_shapes(scenario: int, table: str, names: Iterable[str], *, quarter_hours: bool) -> pd.DataFrame:
    """The named per-unit profiles of a table such as ``"LoadProfile"``, as quarter-hours or their hourly means."""
    path = Path(import_simbench().complete_data_path(scenario)) / f"{table}.csv"
    shapes = pd.read_csv(path, sep=";", usecols=["time", *set(names)], index_col="time")
    start = pd.to_datetime(shapes.index[0], dayfirst=True)  # the other labels skip an hour and repeat one
    shapes.index = pd.date_range(start, periods=len(shapes), freq="15min", tz=_TIME_ZONE)
    return shapes if quarter_hours else shapes.resample("h").mean()
