"""What one AC power flow says of the result of a DC study."""

import copy
import warnings

from pandapower import pandapowerNet

from pp_congestion.congestion import find_congestion
from pp_congestion.errors import ConvergenceError
from pp_congestion.redispatch.run import apply_redispatch
from pp_congestion.study.records import records
from pp_congestion.study.summary import counted


def ac_hint(net: pandapowerNet) -> str:
    """One line on the intact grid, after the net's redispatch if it has one. It neither raises nor changes the net."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            work = copy.deepcopy(net)
            if "redispatch" in records(work):
                apply_redispatch(work)
            work["user_pf_options"] = {**(net.get("user_pf_options") or {}), "numba": False}  # compiling takes seconds
            found = find_congestion(work, flow="ac", progress=False)
    except ConvergenceError:
        return "In AC, runpp does not converge on this result; see --ac."
    except Exception:  # the DC result stands, whatever keeps runpp from running
        return "In AC, runpp could not be run on this result; --ac says why."
    overloads, buses = found.n_overloads, len(found.voltage_violations)
    shown = [counted(overloads, "overload")] * bool(overloads)
    shown += [f"{counted(buses, 'bus', 'buses')} outside the voltage band"] * bool(buses)
    text = " and ".join(shown) or "no overload and no bus outside the voltage band"
    return f"In AC, runpp shows {text} in the intact grid; see --ac{' --voltage-limits' * bool(buses)}."
