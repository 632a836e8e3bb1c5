"""The tables ``net.demand_response`` and ``net.demand_response_model``: creating rows, and reading them checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints, sum_by
from pp_congestion.demand_response.model import ResponseModel
from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.columns import as_labels, dead_rows, flags, labels, numbers, refuse
from pp_congestion.study.context import Study
from pp_congestion.study.inputs import extended, new_rows, next_label

# Neither name may start with "res": pandapower would take the table for results, and clear it with them.
RESOURCES, MODELS = "demand_response", "demand_response_model"
ROUNDING = 0.005
"""Printed probabilities may miss a sum of 1 by this much; they are scaled to it."""

Model: TypeAlias = ResponseModel | Mapping[float, float] | Sequence[float] | np.ndarray | pd.Series


@dataclass(frozen=True)
class States:
    """The shares of a call that a resource may deliver, with probabilities above 0 that sum to 1."""

    share: Floats
    probability: Floats


@dataclass(frozen=True)
class Resources:
    """The resources that can be called. ``unit`` is the position of their load in ``grid.units``."""

    index: Ints
    unit: Ints
    enrolled_mw: Floats
    price: Floats
    states: list[States]


def create_demand_response_model(net: pandapowerNet, model: Model) -> int:
    """Add a model to ``net.demand_response_model``, one row for each state, and return its number.

    Args:
        model: a result of ``fit_response_model``; the probabilities of equally spaced states from no to full
            delivery; or ``{share: probability}``, where a share of 1 is full delivery. A Series is indexed by
            share (floats) or by state (0, 1, 2, ...).

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> pc.create_demand_response_model(net, {0.0: 0.1, 0.7: 0.3, 1.0: 0.6})
        0
    """
    require_net(net)
    net[MODELS], number = _with_model(net, model)
    return number


def create_demand_response(
    net: pandapowerNet,
    load: int,
    p_mw: float,
    price: float,
    model: int | Model,
    *,
    name: str | None = None,
    in_service: bool = True,
) -> int:
    """Enrol a part of a load in ``net.demand_response``, and return the resource's index.

    Args:
        load: the index in ``net.load``.
        p_mw: the enrolled MW: the largest reduction that can be called.
        price: what the operator pays per MWh that is delivered.
        model: the number of a model on the net, or anything that ``create_demand_response_model`` takes.
            Resources deliver independently, even if they have the same model.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> pc.create_demand_response(net, 1, 10.0, 25.0, [0.2, 0.3, 0.5])
        0
    """
    if any(np.ndim(value) for value in (load, p_mw, price, in_service)):
        raise InputError("create_demand_response takes single values; use create_demand_responses for several")
    return int(create_demand_responses(net, [load], p_mw, price, model, name=name, in_service=in_service)[0])


def create_demand_responses(
    net: pandapowerNet,
    loads: Sequence[int] | np.ndarray | pd.Index,
    p_mw: ArrayLike,
    price: ArrayLike,
    model: int | Model,
    *,
    name: str | Sequence[str] | None = None,
    in_service: bool | Sequence[bool] = True,
) -> np.ndarray:
    """Enrol several loads with one model, and return the indices. If one is refused, none is added.

    The other arguments are those of ``create_demand_response`` (MW, and prices per MWh), once or for each load.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> len(pc.create_demand_responses(net, net.load.index, 0.1 * net.load.p_mw, 25.0, [0.2, 0.8]))
        9
    """
    require_net(net)
    models, number = (net.get(MODELS), int(model)) if isinstance(model, Integral | int) else _with_model(net, model)
    given = {"name": name, "load": loads, "p_mw": p_mw, "price": price, "model": number, "in_service": in_service}
    rows = new_rows(net, RESOURCES, given, len(np.atleast_1d(loads)))
    rows = rows.assign(**_checked({"load": net.load, RESOURCES: rows, MODELS: models}))
    net[MODELS], net[RESOURCES] = models, extended(net, RESOURCES, rows)
    return rows.index.to_numpy()


def read_resources(study: Study) -> Resources:
    """The net's resources, checked. Those out of service, or whose load draws nothing, take no part."""
    net, units = study.net, study.grid.units
    if not len(net.get(RESOURCES, ())):
        raise InputError("the net has no demand response; add some with create_demand_response")
    columns, models = _checked(net, spare_dead=True), _read_models(net)
    index, unit = net[RESOURCES].index.to_numpy(), units.find("load", columns["load"])
    live = np.append(units.p_mw > 0, False)[unit]
    if len(idle := index[columns["in_service"] & ~live]):
        study.note(
            f"Resources whose load is out of service, unsupplied or draws nothing are not used: {shorten(idle)}."
        )
    used = np.flatnonzero(columns["in_service"] & live)
    used = used[np.argsort(index[used], kind="stable")]
    states = [models[number] for number in columns["model"][used].tolist()]
    resources = Resources(index[used], unit[used], columns["p_mw"][used], columns["price"][used], states)
    beyond = sum_by(resources.unit, resources.enrolled_mw, len(units)) > np.maximum(units.p_mw, 0) + 1e-9
    if beyond.any():
        study.note(f"More is enrolled than load {shorten(units.element[beyond])} draws; no more than that is called.")
    return resources


def _with_model(net: pandapowerNet, model: Any) -> tuple[pd.DataFrame, int]:
    """``net.demand_response_model`` with one more model, and that one's number. The net stays as it is."""
    if isinstance(model, pd.Series):
        model = _by_label(model)
    if isinstance(model, ResponseModel):
        rows = model.table.drop(columns="p_mw")
    elif isinstance(model, Mapping) and len(model):
        rows = pd.DataFrame({"share": list(model), "probability": list(model.values())})
    elif np.ndim(model) == 1 and len(model) > 1:
        rows = pd.DataFrame({"share": np.linspace(0, 1, len(model)), "probability": list(model)})
    else:
        raise InputError(
            "model must be a result of fit_response_model, the probabilities of at least two states"
            f" or {{share: probability}}, not {model!r}"
        )
    number = max(_read_models(net), default=-1) + 1
    rows = rows.set_axis(next_label(net, MODELS) + np.arange(len(rows)))
    rows.insert(0, "model", number)
    _read_models({MODELS: rows})
    return extended(net, MODELS, rows.astype({"share": float, "probability": float})), number


def _by_label(probability: pd.Series) -> dict[float, float] | list[float]:
    """A Series counts by its labels, as ``value_counts`` sorts by frequency and leaves out what never occurs."""
    labels = probability.index
    if labels.dtype.kind == "f" and labels.is_unique:
        return probability.to_dict()
    if labels.dtype.kind in "iu" and sorted(labels) == list(range(len(labels))):
        return probability.sort_index().tolist()
    raise InputError(
        f"a model given as a Series must be indexed by share, or by every state from 0, not by {shorten(labels)};"
        " pass a list for equally spaced states in order"
    )


def _columns(net: Any, table: str, *names: str, used: Bools | None = None) -> list[Floats]:
    for name in names:
        if name not in net[table]:
            raise InputError("is missing", table=table, column=name)
    return [numbers(net, table, name, used=used) for name in names]


def _read_models(net: Any) -> dict[int, States]:
    if net.get(MODELS) is None or not len(net[MODELS]):
        return {}
    number, share, probability = _columns(net, MODELS, "model", "share", "probability")
    refuse(net, MODELS, ~np.isfinite(number) | (number != number.round()), "model", "must be a whole number")
    for column, values in (("share", share), ("probability", probability)):
        refuse(net, MODELS, ~((values >= 0) & (values <= 1)), column, "must be a number from 0 to 1")
    models = {}
    for each in np.unique(number).astype(int).tolist():
        own = number == each
        total = probability[own].sum()
        refuse(net, MODELS, own & (abs(total - 1) > ROUNDING), "probability", f"must sum to 1, not {total:g}")
        shares, state = np.unique(share[own & (probability > 0)], return_inverse=True)
        models[each] = States(shares, sum_by(state, probability[own & (probability > 0)] / total, len(shares)))
    return models


def _checked(net: Any, *, spare_dead: bool = False) -> dict[str, Any]:
    """The columns of ``demand_response`` with their proper types. The first kind of fault is refused by row."""
    in_service = flags(net, RESOURCES, "in_service", True)
    used = in_service.copy() if spare_dead else np.ones(len(in_service), bool)
    if spare_dead:
        used &= ~np.isin(labels(net, RESOURCES, "load"), labels(net, "load")[dead_rows(net, "load")])
    load, p_mw, price, model = _columns(net, RESOURCES, "load", "p_mw", "price", "model", used=used)
    for column, values, known in (("load", load, labels(net, "load")), ("model", model, list(_read_models(net)))):
        if (wrong := used & ~np.isin(values, known)).any():
            refuse(net, RESOURCES, wrong, column, f"{column} {values[wrong][0]:g} does not exist")
    for column, values in (("p_mw", p_mw), ("price", price)):
        wrong = used & (~np.isfinite(values) | (values < 0))
        refuse(net, RESOURCES, wrong, column, "must be a finite number of at least 0")
    return {"load": as_labels(load), "p_mw": p_mw, "price": price, "model": as_labels(model), "in_service": in_service}
