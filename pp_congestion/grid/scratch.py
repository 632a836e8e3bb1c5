"""Working copies of a net, so that pandapower never writes to the user's."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
from pandapower import pandapowerNet
from pandapower.auxiliary import LoadflowNotConverged
from pandapower.results import get_relevant_elements

from pp_congestion.errors import CongestionError, ConvergenceError, InputError
from pp_congestion.grid.checks import no_slack

_ELEMENTS = tuple(get_relevant_elements("pf"))


def scratch_copy(net: pandapowerNet, *, results: bool = True) -> pandapowerNet:
    """A copy whose element tables and power flow results may be changed. It shares all other tables.

    This is several times faster than ``deepcopy``, and leaves controllers and profiles alone. With
    ``results=False`` the results are shared too, so no power flow may run on it.
    """
    copy = pandapowerNet.__new__(pandapowerNet)
    dict.update(copy, net)
    copy._setattr("_allow_invalid_attributes", False)
    for table in _ELEMENTS:
        for name in (table, f"res_{table}") if results else (table,):
            frame = net.get(name)
            if isinstance(frame, pd.DataFrame):
                copy[name] = frame.copy(deep=len(frame) > 0)
    return copy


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
    except Exception as error:
        if "No reference bus" in str(error):
            raise no_slack() from error
        raise InputError(f"pandapower cannot solve this net: {type(error).__name__}: {error}") from error
