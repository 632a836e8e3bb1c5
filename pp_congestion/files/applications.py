"""Read applications for a grid connection from a CSV file or a workbook."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import warn
from pp_congestion.files.cells import plain
from pp_congestion.files.tables import read_table
from pp_congestion.files.titles import SIDES, side
from pp_congestion.grid.checks import require_net
from pp_congestion.paths import FilePath
from pp_congestion.planning.hosting.applications import COLUMNS, MOST_APPLICATIONS

_ALIASES = {
    "bus": ("node", "bus_index", "bus_name"),
    "p_mw": ("mw", "size", "size_mw", "power", "power_mw", "capacity", "capacity_mw", "requested", "requested_mw"),
    "name": ("applicant", "project"),
    "et": ("type", "element_type"),
    "shape": ("profile",),
}


def read_applications(
    net: pandapowerNet,
    path: FilePath,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    by: str | None = None,
) -> pd.DataFrame:
    """Read the table that ``fit_applications`` takes from a CSV or xlsx file, in its order. The net is not changed.

    The columns are ``bus`` (an index or a name), ``p_mw`` (a size of at least 0, also for a load) and optionally
    ``name``, ``et`` (``sgen`` or ``load``) and ``shape``. Sizes in kW are converted where the file says so. Other
    columns are named in a warning.

    Args:
        sheet, encoding, decimal, by: as in ``read_bids``.

    Example:
        >>> import pathlib, tempfile
        >>> import pp_congestion as pc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "applications.csv")
        ...     _ = path.write_text("Name;Bus;Size (kW)\\nSolar park;0;7500\\n")
        ...     pc.read_applications(pc.networks.zhao14(), path).values.tolist()
        [['Solar park', 0, 7.5]]
    """
    require_net(net)
    table = read_table(
        path,
        required=("bus", "p_mw"),
        optional=COLUMNS,
        aliases=_ALIASES,
        units={"p_mw": "MW"},
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        by=by,
    )
    if len(table) > MOST_APPLICATIONS:
        raise table.error(f"has {len(table):,} applications, and at most {MOST_APPLICATIONS:,} are taken")
    told = {"busname": "name", "busindex": "index"}.get(plain(table.label("bus")))
    columns = {"bus": table.elements(net, "bus", "bus", by=told), "p_mw": table.numbers("p_mw")}
    table.refuse(columns["p_mw"] < 0, "must not be negative; a column 'et' says which are loads", column="p_mw")
    texts = {name: table.text(name, default="") for name in ("name", "shape")}
    said, is_stated = side(table.titles)
    texts["et"] = table.choice("et", SIDES, default=said if is_stated else "")
    if said == "load" and (texts["et"] == "").any():
        warn(f"{table.source}: a title or name mentions loads, but not every row has an 'et' that says which are.")
    columns |= {
        name: np.where(own == "", np.array(None), own) for name, own in texts.items() if name in table or any(own)
    }
    table.warn_of_unread(COLUMNS, "" if "et" in columns else "There is no column 'et', so all are of one kind.")
    return pd.DataFrame({name: columns[name] for name in COLUMNS if name in columns})
