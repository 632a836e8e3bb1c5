"""Take the tables from a PyPSA network or a netCDF file. The only module that imports PyPSA."""

import logging
from pathlib import Path
from types import ModuleType
from typing import Any

from pp_congestion.errors import InputError
from pp_congestion.files.access import MAX_UNPACKED_MB, check_size, reading
from pp_congestion.files.from_pypsa.model import Component, Findings, Network

ONE_PERIOD = "several investment periods or scenarios have no counterpart; make a network of one of them"


def import_pypsa() -> ModuleType:
    """The optional package, or an error that says how to get it."""
    try:
        import pypsa
    except ImportError:
        raise InputError(
            "PyPSA networks need the package pypsa: pip install pypsa, or install pp_congestion with its extra [pypsa]"
        ) from None
    return pypsa


def from_object(network: Any) -> Network:
    """The tables of a ``pypsa.Network``. They are shared with it, and never written to."""
    if network.has_scenarios or network.snapshots.nlevels > 1:
        raise InputError(ONE_PERIOD)
    log = Findings()
    components = {
        kind: Component(kind, each.defaults, each.static, dict(each.dynamic), log)
        for kind, each in network.components.items()
    }
    return Network(str(network.name), network.snapshot_weightings, components, log)


def from_netcdf(path: Path) -> Network:
    """The tables of a file that ``export_to_netcdf`` wrote."""
    pypsa = import_pypsa()
    import xarray

    with reading(path, "PyPSA network"):
        check_size(path)
        try:
            data = xarray.open_dataset(path.resolve(), engine="netcdf4")
        except OSError as error:
            raise InputError(f"cut off, or not a netCDF file ({error.strerror or error})") from None
        with data:
            if data.nbytes > MAX_UNPACKED_MB * 1e6:
                raise InputError(f"the file unpacks to more than the limit of {MAX_UNPACKED_MB} MB")
            if "buses_i" not in data.coords:
                raise InputError("this netCDF file has no buses; save a PyPSA network with export_to_netcdf")
            network, logger = pypsa.Network(), logging.getLogger("pypsa.network.io")
            was_disabled, logger.disabled = logger.disabled, True
            try:
                with pypsa.option_context("general.allow_network_requests", False):  # it would look for a new release
                    network.import_from_netcdf(data)
            finally:
                logger.disabled = was_disabled
        return from_object(network)
