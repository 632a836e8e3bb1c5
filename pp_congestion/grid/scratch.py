"""Working copies of a net, so that pandapower never writes to the user's."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.auxiliary import ControllerNotConverged, LoadflowNotConverged
from pandapower.network_structure import get_structure_dict
from pandapower.results import get_relevant_elements

from pp_congestion.errors import CongestionError, ConvergenceError, InputError
from pp_congestion.grid.checks import no_slack
from pp_congestion.grid.columns import dead_rows
from pp_congestion.grid.options import base_value, flow_options
from pp_congestion.grid.schema import CHARACTERISTICS, ELEMENTS, UNSUPPORTED
from pp_congestion.grid.tidy import tidy_table

_TABLES = tuple(get_relevant_elements("pf"))


def scratch_copy(net: pandapowerNet, *, results: bool = True) -> pandapowerNet:
    """A copy whose element tables and power flow results may be changed. It shares all other tables.

    Its tables are as pandapower needs them (see ``tidy_table``), so a dead row may hold stand-in data: switch
    elements on before copying, never after. This is several times faster than ``deepcopy``, and leaves
    controllers and profiles alone. With ``results=False`` the results are shared too, so no power flow may run on it.
    """
    copy = pandapowerNet.__new__(pandapowerNet)
    dict.update(copy, net)
    copy._setattr("_allow_invalid_attributes", False)
    copy["user_pf_options"] = flow_options(net)
    copy["sn_mva"], copy["f_hz"] = base_value(net, "sn_mva"), base_value(net, "f_hz")
    for table in CHARACTERISTICS:
        if len(net.get(table, ())):
            copy[table] = tidy_table(net, table)
    for table in _TABLES:
        if len(net.get(table, ())) and table in ELEMENTS:
            copy[table] = tidy_table(net, table)
        elif len(net.get(table, ())) and table in UNSUPPORTED:  # those in service stay, to be refused
            copy[table] = net[table][~dead_rows(net, table)] if not dead_rows(net, table).all() else _empty(table)
        else:  # nothing adds rows to the tables of a DC grid
            copy[table] = _empty(table) if table in ELEMENTS else _template(table)
        if results:
            name = f"res_{table}"
            copy[f"_empty_{name}"] = _template(f"_empty_{name}")
            copy[name] = net[name].copy() if _reusable(net, copy[table], name) else _empty(f"_empty_{name}")
    return copy


def _reusable(net: pandapowerNet, elements: pd.DataFrame, name: str) -> bool:
    """Whether pandapower can start from a table of its results, and write into it."""
    frame = net.get(name)
    return (
        len(elements) > 0
        and isinstance(frame, pd.DataFrame)
        and frame.index.equals(elements.index)
        and frame.columns.tolist() == _template(f"_empty_{name}").columns.tolist()
        and all(block.dtype == np.float64 for block in frame._mgr.blocks)
    )


def _empty(name: str) -> pd.DataFrame:
    return _template(name).copy(deep=False)


@cache
def _template(name: str) -> pd.DataFrame:
    """A table as in a new net. ``create_empty_network`` would take as long as a whole study."""
    columns = {column: _no_values(dtype) for column, dtype in _structure().get(name, {}).items()}
    return pd.DataFrame(columns, index=np.arange(0))


def _no_values(dtype: object) -> object:
    return pd.array([], dtype) if str(dtype) == "Int64" else np.zeros(0, dtype)  # type: ignore[call-overload]


_structure = cache(get_structure_dict)


@contextmanager
def pandapower_errors() -> Iterator[None]:
    """Turn whatever pandapower raises into one of our errors."""
    try:
        yield
    except CongestionError:
        raise
    except LoadflowNotConverged as error:
        raise ConvergenceError(
            f"pandapower's AC power flow did not converge ({error}) Try flow='dc', pandapower's diagnostic, or"
            " other options through pandapower.set_user_pf_options."
        ) from error
    except ControllerNotConverged as error:
        raise ConvergenceError(f"the net's controllers do not come to rest ({error})") from error
    except Exception as error:
        if "No reference bus" in str(error):
            raise no_slack() from error
        raise InputError(f"pandapower cannot solve this net: {type(error).__name__}: {error}") from error
