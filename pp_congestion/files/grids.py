"""Load a grid from a file or by name."""

import difflib
import inspect
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandapower as pp

from pp_congestion.errors import InputError, check_choice, check_flag
from pp_congestion.files import cgmes, cgmes_files, matpower
from pp_congestion.files.access import check_size, check_workbook, read_text, reading
from pp_congestion.files.converting import pass_on
from pp_congestion.files.from_pypsa.read import load_pypsa
from pp_congestion.files.grid_workbook import read_database, read_workbook
from pp_congestion.files.jao import is_jao, read_jao
from pp_congestion.files.saved_objects import Decoder
from pp_congestion.files.ucte import read_ucte
from pp_congestion.paths import FilePath, as_path

_MATPOWER, _UCTE, _SQLITE = (".m", ".mat"), (".uct", ".ucte"), (".db", ".sqlite")
_ENDINGS = (".json", ".xlsx", *_SQLITE, *_MATPOWER, *_UCTE, *cgmes_files.ENDINGS, ".nc")


def read_grid(
    source: FilePath | Sequence[FilePath], *, outage_rating: str | None = None, untrusted: bool = False
) -> pp.pandapowerNet:
    """Return the net in a file, or a fresh copy of a named case.

    ``source`` is one of

    - a pandapower file: ``.json``, ``.xlsx``, or SQLite as ``.db`` or ``.sqlite``. A controller whose class cannot be
      imported is left out, with a warning;
    - a MATPOWER case, ``.m`` or ``.mat``. Bus ``n`` gets the index ``n - 1``, a transformer runs from its
      higher voltage to its lower one, and the rating of a branch that becomes an impedance is kept in
      ``net.impedance.max_p_mw``. If the case has no slack, the largest unit becomes one, with a warning;
    - a UCTE file (``.uct``), JAO's static grid model (``.xlsx``), or a CGMES model with its boundary set: a ``.zip``,
      a folder, or a list of ``.xml`` and ``.zip`` files. Warnings tell what was left out or assumed, and what
      ``check_net`` finds;
    - a PyPSA network, as a ``.nc`` file or a folder of CSV files, at its first snapshot; see ``read_pypsa``;
    - the name of a case in ``pp_congestion.networks``, or of one in ``pandapower.networks`` that needs no
      arguments.

    Anything else, and a file above 500 MB, raises an InputError that names the file and the cause.

    Args:
        outage_rating: ``"RATE_B"`` or ``"RATE_C"``, the column of a MATPOWER case that is the limit in MVA after an
            outage. By default ``RATE_A`` holds then too.
        untrusted: a pandapower file can name any Python module, which is then imported and so runs. With True only
            the data types of pandapower and the scientific stack are built; the rest is left out, with a warning.

    Example:
        >>> len(read_grid("zhao14").bus), len(read_grid("case9").bus)
        (14, 9)
    """
    check_choice("outage_rating", outage_rating, (None, *matpower.OUTAGE_RATINGS))
    check_flag("untrusted", untrusted)
    sources = list(source) if isinstance(source, list | tuple) and source else [source]
    for one in sources:
        if not isinstance(one, str | os.PathLike):
            raise InputError(f"source must be a file path or the name of a case, not {type(one).__name__}")
    first: Any = sources[0]
    path = as_path(first)
    if outage_rating is not None and path.suffix.lower() not in _MATPOWER:
        raise InputError(f"outage_rating is for a MATPOWER file (.m or .mat), and {first} is none")
    if len(sources) == 1 and is_pypsa(first):
        return load_pypsa(path)[0]
    is_name = isinstance(first, str) and first.isidentifier()
    if len(sources) == 1 and is_name and (first in _cases() or not cgmes_files.files_in(path)):
        return _named_case(first)
    if len(sources) > 1 or path.suffix.lower() in cgmes_files.ENDINGS or cgmes_files.files_in(path):
        return pass_on(*cgmes.read_cgmes([as_path(one) for one in sources]), path)  # type: ignore[arg-type]
    if os.path.isdir(path):
        raise InputError(f"{path}: is a folder with neither the buses.csv of a PyPSA network nor CGMES files")
    with reading(path, "grid"):
        net = _read_file(path, outage_rating, Decoder(path, untrusted))
        if len(net.bus) == 0:
            raise InputError("the net has no buses")
    return net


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
    files = [name + suffix for suffix in _ENDINGS if os.path.isfile(name + suffix)]
    close = files + difflib.get_close_matches(name.lower(), cases)
    hint = f"Did you mean {' or '.join(map(repr, close))}?" if close else f"Try {', '.join(networks.__all__)}."
    raise InputError(
        f"{name!r} is neither a case of pp_congestion.networks or pandapower.networks "
        f"nor a file name ending in {', '.join(_ENDINGS)}. {hint}"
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


def _read_file(path: Path, outage_rating: str | None, decoder: Decoder) -> pp.pandapowerNet:
    suffix = path.suffix.lower()
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError("pickle files can run code and are not read; save the net with pandapower.to_json")
    if suffix not in _ENDINGS:
        raise InputError(f"the name of a grid file must end in one of {', '.join(_ENDINGS)}")
    check_size(path)
    if suffix in _MATPOWER:
        case = matpower.parse_m(read_text(path)) if suffix == ".m" else matpower.load_mat(path)
        return matpower.to_net(case, path.stem, outage_rating)
    if suffix in _UCTE:
        return pass_on(*read_ucte(read_text(path)), path)
    if suffix in _SQLITE:
        return read_database(path, decoder)
    if suffix == ".json":
        return decoder.read_net(read_text(path))
    check_workbook(path)
    return pass_on(*read_jao(path), path) if is_jao(path) else read_workbook(path, decoder)
