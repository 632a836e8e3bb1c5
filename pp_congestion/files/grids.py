"""Load a grid from a file or by name."""

import difflib
import inspect
import json
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandapower as pp

from pp_congestion.errors import InputError
from pp_congestion.files import matpower
from pp_congestion.files.access import check_size, check_workbook, read_text, reading
from pp_congestion.files.from_pypsa.read import load_pypsa
from pp_congestion.files.grid_workbook import read_workbook
from pp_congestion.paths import FilePath, as_path

_OUT_OF_RANGE = re.compile(r"1\.79769313486232e\+?308")
"""The largest float as ``pandapower.to_json`` rounds it, and as its own reader refuses it."""


def read_grid(source: FilePath) -> pp.pandapowerNet:
    """Return the net in a file, or a fresh copy of a named case.

    ``source`` is one of

    - a pandapower file, ``.json`` or ``.xlsx``;
    - a MATPOWER case, ``.m`` or ``.mat``. Bus ``n`` gets the index ``n - 1``, a transformer runs from its
      higher voltage to its lower one, and the rating of a branch that becomes an impedance is kept in
      ``net.impedance.max_p_mw``. If the case has no slack, the largest unit becomes one, with a warning;
    - a PyPSA network, as a ``.nc`` file or a folder of CSV files, at its first snapshot; see ``read_pypsa``;
    - the name of a case in ``pp_congestion.networks``, or of one in ``pandapower.networks`` that needs no
      arguments.

    Anything else, and a file above 500 MB, raises an InputError that names the file and the cause.

    >>> len(read_grid("zhao14").bus), len(read_grid("case9").bus)
    (14, 9)
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source must be a file path or the name of a case, not {type(source).__name__}")
    path = as_path(source)
    if is_pypsa(source):
        return load_pypsa(path)[0]
    if isinstance(source, str) and source.isidentifier():
        return _named_case(source)
    if os.path.isdir(path):
        raise InputError(f"{path}: is a folder, not a file, and has no buses.csv of a PyPSA network")
    with reading(path, "grid"):
        return _read_file(path)


def is_pypsa(source: FilePath) -> bool:
    """Whether a grid is a netCDF file, or a folder with PyPSA's table of buses. A case goes before such a folder."""
    path = as_path(source)
    if path.suffix.lower() == ".nc":
        return True
    return os.path.isfile(path / "buses.csv") and source not in _cases()


def _cases() -> dict[str, Callable[[], Any]]:
    import pandapower.networks

    import pp_congestion.networks as networks

    own = {name: getattr(networks, name) for name in networks.__all__}
    return {name: build for name, build in vars(pandapower.networks).items() if _is_case(build)} | own


def _named_case(name: str) -> pp.pandapowerNet:
    import pp_congestion.networks as networks

    if name in (cases := _cases()):
        case = cases[name]()
        return case[0] if isinstance(case, tuple) else case  # one comes with its profiles
    files = [name + suffix for suffix in (*_READERS, ".nc") if os.path.isfile(name + suffix)]
    close = files + difflib.get_close_matches(name.lower(), cases)
    hint = f"Did you mean {' or '.join(map(repr, close))}?" if close else f"Try {', '.join(networks.__all__)}."
    raise InputError(
        f"{name!r} is neither a case of pp_congestion.networks or pandapower.networks "
        f"nor a file name ending in {', '.join(_READERS)}. {hint}"
    )


def _is_case(build: object) -> bool:
    return (
        inspect.isfunction(build)
        and build.__module__.startswith("pandapower.networks.")
        and all(
            p.default is not p.empty or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
            for p in inspect.signature(build).parameters.values()
        )
    )


def _read_file(path: Path) -> pp.pandapowerNet:
    suffix = path.suffix.lower()
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError("pickle files can run code and are not read; save the net with pandapower.to_json")
    if suffix not in _READERS:
        raise InputError(f"the name of a grid file must end in one of {', '.join(_READERS)}, .nc")
    check_size(path)
    net = _READERS[suffix](path)
    if len(net.bus) == 0:
        raise InputError("the net has no buses")
    return net


def _read_json(path: Path) -> pp.pandapowerNet:
    try:
        net = pp.from_json_string(_OUT_OF_RANGE.sub(repr(sys.float_info.max), read_text(path)))
    except json.JSONDecodeError as error:
        raise InputError(f"cut off, or not JSON (line {error.lineno}, column {error.colno}: {error.msg})") from None
    if not isinstance(net, pp.pandapowerNet):
        raise InputError("this JSON is not a pandapower net; save one with pandapower.to_json")
    pp.convert_format(net)
    return net


def _read_excel(path: Path) -> pp.pandapowerNet:
    check_workbook(path)
    return read_workbook(path)


_READERS: dict[str, Callable[[Path], pp.pandapowerNet]] = {
    ".json": _read_json,
    ".xlsx": _read_excel,
    ".m": lambda path: matpower.to_net(matpower.parse_m(read_text(path)), path.stem),
    ".mat": lambda path: matpower.to_net(matpower.load_mat(path), path.stem),
}
