"""``read_pypsa``."""

import os
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, check_flag, shorten, warn
from pp_congestion.files.from_pypsa import grid, units
from pp_congestion.files.from_pypsa.folder import from_folder
from pp_congestion.files.from_pypsa.model import Network
from pp_congestion.files.from_pypsa.rest import account_for_the_rest
from pp_congestion.files.from_pypsa.sources import from_netcdf, from_object
from pp_congestion.files.from_pypsa.storage import add_storage
from pp_congestion.files.from_pypsa.target import Target
from pp_congestion.paths import as_path
from pp_congestion.profiles.model import Key

_DEFAULTS = {"step_hours": 1.0, "final_soc": "initial"}


def read_pypsa(
    source: Any,
    *,
    leave_out: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> tuple[pandapowerNet, dict[Key, pd.DataFrame]]:
    """Return the net and the profiles of a PyPSA network. It needs the extra ``pypsa``.

    The net holds the first snapshot. Power is in MW with pandapower's signs, so a storage's ``p_mw`` is positive
    when it charges. Generators without ``p_set`` have no schedule until a market is cleared. Each island gets a
    slack that is held at 0 MW. ``net.series_options`` has the ``step_hours`` and ``final_soc`` that match the
    network, and a warning names them if they are not the defaults.

    Whatever is read with a stand-in, or not at all, is named in a warning. What would change the answer and has no
    stand-in, such as inflow or a limit on emissions, raises an InputError. The source is never changed.

    Args:
        source: a ``pypsa.Network``, a folder of CSV files or a netCDF file, of at most 500 MB.
        leave_out: go on without what has no stand-in, and name it in a warning.
        encoding, decimal, dayfirst: for CSV files that leave them open, as in ``read_profiles``.

    Example:
        >>> import pypsa
        >>> network = pypsa.Network(snapshots=range(2))
        >>> _ = network.add("Bus", "town", v_nom=110)
        >>> _ = network.add("Generator", "plant", bus="town", p_nom=100, marginal_cost=30, carrier="gas")
        >>> _ = network.add("Load", "homes", bus="town", p_set=[40, 60])
        >>> net, profiles = read_pypsa(network)
        >>> net.sgen.type[0], profiles["load", "p_mw"][0].tolist(), net.series_options
        ('gas', [40.0, 60.0], {'step_hours': 1.0, 'final_soc': 'initial'})
    """
    check_flag("leave_out", leave_out)
    net, profiles = load_pypsa(source, leave_out=leave_out, encoding=encoding, decimal=decimal, dayfirst=dayfirst)
    if other := [f"{name}={value!r}" for name, value in net.series_options.items() if value != _DEFAULTS[name]]:
        warn(f"To match the PyPSA network over its period, pass {' and '.join(other)}, as in net.series_options.")
    return net, profiles


def load_pypsa(
    source: Any, *, leave_out: bool = False, **options: Any
) -> tuple[pandapowerNet, dict[Key, pd.DataFrame]]:
    """``read_pypsa`` for a caller that sees to ``net.series_options`` itself."""
    network = _network(source, {"encoding": None} | options)
    place = f"{source}: " if isinstance(source, str | os.PathLike) else ""
    if not len(network["buses"]):
        raise InputError(f"{place}the network has no buses")
    target = Target(network, _steps(network), _step_hours(network))
    with np.errstate(divide="ignore", invalid="ignore"):  # what is not built or is refused may hold anything
        for add in (grid.add_buses, grid.add_lines, grid.add_transformers, grid.add_shunts, grid.add_slacks):
            add(target)
        for add in (units.add_loads, units.add_generators, units.add_links):
            add(target)
        target.net["series_options"] = {"step_hours": target.step_hours, "final_soc": add_storage(target)}
    network["buses"].warn(~target.connected, "nothing is connected to it")
    account_for_the_rest(network)
    log = network.log
    if problems := log.faults + ([] if leave_out else log.omissions):
        advice = "" if log.faults else "\nChange that in PyPSA, or go on without it: read_pypsa(..., leave_out=True)."
        raise InputError(f"{place}the PyPSA network cannot be read as it is:\n- " + "\n- ".join(problems) + advice)
    for text in [f"{text} It is left out." for text in log.omissions] + log.warnings:
        warn(f"PyPSA network: {text}")
    return target.net, target.profiles or _constant_profile(target)


def _network(source: Any, options: dict[str, Any]) -> Network:
    if isinstance(source, str | os.PathLike):
        path = as_path(source)
        if os.path.isdir(path):
            return from_folder(path, options)
        if not os.path.exists(path):
            raise InputError(f"{path}: no such file or folder")
        if path.suffix.lower() == ".csv":
            raise InputError(f"{path}: give the folder that holds this file")
        return from_netcdf(path)
    if not any(kind.__name__ == "Network" and kind.__module__.startswith("pypsa") for kind in type(source).__mro__):
        raise InputError(f"source must be a pypsa.Network, a CSV folder or a netCDF file, not {type(source).__name__}")
    return from_object(source)


def _steps(network: Network) -> pd.Index:
    labels = network.weightings.index
    if not labels.is_unique:
        network.log.faults.append(f"The snapshot {shorten(labels[labels.duplicated()].unique(), 4)} is repeated.")
    if isinstance(labels, pd.DatetimeIndex) or labels.dtype.kind in "iu":
        return labels.rename(None)
    if labels.tolist() != ["now"]:
        network.log.warnings.append(f"The snapshots {shorten(labels, 4)} become the steps 0 to {len(labels) - 1}.")
    return pd.RangeIndex(len(labels))


def _step_hours(network: Network) -> float:
    """The weighting of energy if anything stores it, else that of the costs."""
    stored = network["storage_units"].active.any() or network["stores"].active.any()
    weightings = network.weightings[["objective", "stores"] if stored else ["objective"]]
    for name, hours in weightings.items():
        if not (hours.gt(0).all() and np.isfinite(hours).all() and np.allclose(hours, hours.iloc[0], rtol=1e-9)):
            network.log.faults.append(
                f"The snapshot weightings {name!r} run from {hours.min():g} to {hours.max():g}, but all steps need "
                "one positive length."
            )
            return 1.0
    paid, lasts = float(weightings.iloc[0, 0]), float(weightings.iloc[0, -1])
    if not np.isclose(paid, lasts):
        network.log.warnings.append(
            f"The snapshot weightings are {lasts:g} for stores and {paid:g} for the objective. A step lasts "
            f"{lasts:g} h here, so PyPSA's costs are {paid / lasts:g} times these."
        )
    return lasts


def _constant_profile(target: Target) -> dict[Key, pd.DataFrame]:
    """A series takes its steps from a profile, so it needs one even if nothing changes."""
    for table in ("load", "sgen", "gen", "storage"):
        if len(own := target.net[table]):
            return {(table, "p_mw"): pd.DataFrame(np.tile(own.p_mw, (len(target.steps), 1)), target.steps, own.index)}
    return {}
