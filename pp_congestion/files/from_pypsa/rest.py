"""Account for every input that the conversion has not read, those of later PyPSA releases included."""

import re

import numpy as np

from pp_congestion.files.from_pypsa.model import Component, Network, inputs

_CONVERTED = (
    *("buses", "lines", "transformers", "shunt_impedances"),
    *("loads", "generators", "links", "storage_units", "stores", "carriers"),
)
_NO_INPUTS = ("line_types", "transformer_types", "sub_networks")
_WITHOUT_EFFECT = re.compile(
    r"[pse]_nom_(min|max|mod|set)|(capital|overnight|fom)_cost|discount_rate|build_year|lifetime|terrain_factor|length"
    r"|max_(relative_)?growth|co2_emissions|efficiency|weight|color|nice_name|type|unit|location|control|v_ang_m(in|ax)"
    r"|\w+_per_period|cyclic_delay|spill_cost"
)
"""These serve planning, emission limits and display, or act only beside something else that is reported."""
_WITHOUT_STAND_IN = ("inflow", "e_sum_min", "e_sum_max", "delay", "p_dispatch_set", "p_store_set", "sign")
_ON_OPERATION = ("primary_energy", "operational_limit")


def account_for_the_rest(network: Network) -> None:
    """Each attribute that differs from its default, and each element of another kind, is named in the findings."""
    idle = []
    for kind, component in network.components.items():
        everything = np.ones(len(component), bool)
        if kind in _CONVERTED:
            idle += _unread(component)
        elif kind == "global_constraints":
            binding = np.isin(component.text("type"), _ON_OPERATION)
            component.omit(binding, "a limit on the whole period has no counterpart")
            component.warn(~binding, "left out, as nothing is extended here")
        elif kind == "shapes":
            idle += ["shapes"] * bool(len(component))
        elif kind not in _NO_INPUTS:
            component.omit(everything, "this kind of component has no counterpart")
    if idle:
        network.log.warnings.append(f"Not read, and without effect on the dispatch: {'; '.join(idle)}.")


def _unread(component: Component) -> list[str]:
    """Report what may change the answer, and return the rest."""
    idle = []
    for name in inputs(component.attributes).difference(list(component.read), sort=False) if len(component) else ():
        if not (given := component.differs(name) & component.active).any():
            continue
        if _WITHOUT_EFFECT.fullmatch(name):
            idle.append(name)
        elif name in _WITHOUT_STAND_IN:
            component.omit(given, f"{name} has no counterpart")
        else:
            component.warn(given, f"{name} is left out, so the dispatch and its cost can differ from PyPSA's")
    for name, frame in component.series.items():
        if name not in component.attributes.index:
            component.warn(
                component.names.isin(frame.columns), f"the time series {name!r} is not PyPSA's, and left out"
            )
    return [f"{', '.join(idle)} of {component.kind}"] if idle else []
