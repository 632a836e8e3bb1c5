"""What ``net.user_pf_options`` and the net's devices mean for an AC study: obeyed by whom, or refused."""

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.columns import flags, numbers, refuse
from pp_congestion.grid.options import flow_options
from pp_congestion.grid.schema import OPTIONS

_REFUSED = {
    "ac": "makes runpp solve a DC flow; remove it, or pass flow='dc'",
    "mode": "makes runpp convert the net for another calculation; remove it",
    "only_v_results": "makes runpp skip the branch flows, so no overload could be seen; remove it",
    "recycle": "makes runpp reuse the matrices of another state of the grid; remove it",
}
_ONLY_IN_RUNPP = ("check_connectivity", "distributed_slack", "enforce_p_lims", "tdpf")
_WITHOUT_EFFECT = ("copy_constraints_to_ppc", "v_debug")
_ZIP_COLUMNS = ("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent")


def check_ac_options(net: pandapowerNet) -> None:
    """Refuse the options under which ``runpp`` gives no AC flow of the net's schedule."""
    options = flow_options(net)
    for name, problem in _REFUSED.items():
        if name in options and (options[name] or False) != (OPTIONS[name] or False):
            raise InputError(f"the option {name}={options[name]!r} {problem}", table="user_pf_options")
    for table in ("gen", "sgen") if options.get("enforce_p_lims") else ():
        p_mw, on = numbers(net, table, "p_mw"), flags(net, table, "in_service") & ~flags(net, table, "slack")
        clipped = (p_mw > numbers(net, table, "max_p_mw") + 1e-6) | (p_mw < numbers(net, table, "min_p_mw") - 1e-6)
        problem = "is outside its range, so the option enforce_p_lims would change it unseen; move it into the range"
        refuse(net, table, clipped & on, "p_mw", problem)


def ignored_options(net: pandapowerNet) -> str:
    """A sentence on the keys of ``user_pf_options`` that ``runpp`` does not read; empty if there are none."""
    given = net.get("user_pf_options")
    known = (*OPTIONS, *_WITHOUT_EFFECT)
    names = [name for name, value in given.items() if name not in known and value] if isinstance(given, dict) else []
    if not names:
        return ""
    advice = " Pass run_control=True to the study instead." if "run_control" in names else ""
    return f"runpp does not read {shorten(map(repr, names))} from net.user_pf_options.{advice}"


def has_voltage_dependent_loads(net: pandapowerNet) -> bool:
    """Whether a load's power follows its voltage in ``runpp``."""
    given = any(np.any(numbers(net, "load", column, 0.0)[flags(net, "load", "in_service")]) for column in _ZIP_COLUMNS)
    return given and bool(flow_options(net).get("voltage_depend_loads", True))


def only_in_runpp(net: pandapowerNet) -> str:
    """What the net has that the solver for many states does not model; empty if nothing."""
    options = OPTIONS | flow_options(net)
    for name in _ONLY_IN_RUNPP:
        if options[name] != OPTIONS[name]:
            return f"the option {name}"
    is_newton = options["algorithm"] in ("nr", "iwamoto_nr")
    if options["enforce_q_lims"] == 2 or (options["enforce_q_lims"] and not is_newton):
        return "this kind of enforce_q_lims"
    if not is_newton and has_voltage_dependent_loads(net):
        return f"voltage-dependent loads under the algorithm {options['algorithm']!r}"
    # runpp makes a gen at its limit part of its bus's load, so its MW and Mvar then follow the voltage too.
    can_be_limited = any(flags(net, table, "in_service").any() for table in ("gen", "dcline"))
    if options["enforce_q_lims"] and can_be_limited and has_voltage_dependent_loads(net):
        return "voltage-dependent loads under the option enforce_q_lims"
    return next((f"an {table}" for table in ("svc", "ssc") if flags(net, table, "in_service").any()), "")
