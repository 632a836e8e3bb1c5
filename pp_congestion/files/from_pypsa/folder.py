"""Read PyPSA's CSV folder with the reader for people's tables, as such folders are often edited by hand."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.errors import InputError, shorten
from pp_congestion.files.access import MAX_FILE_MB, read_text, reading
from pp_congestion.files.cells import quote
from pp_congestion.files.from_pypsa.model import Component, Findings, Network, inputs
from pp_congestion.files.from_pypsa.sources import ONE_PERIOD, import_pypsa
from pp_congestion.files.tables import Table, read_table

_WEIGHTINGS = ("objective", "stores", "generators")
_FLAGS = dict.fromkeys(("true", "1", "1.0", "yes", "wahr"), "True") | dict.fromkeys(
    ("false", "0", "0.0", "no", "falsch"), "False"
)
_INFINITE = {"inf": np.inf, "+inf": np.inf, "infinity": np.inf, "-inf": -np.inf, "-infinity": -np.inf}
_USED_RESULTS = ("p_nom_opt", "s_nom_opt", "e_nom_opt", "state_of_charge", "e")
_HEADER_BYTES = 100_000


def from_folder(path: Path, options: dict[str, Any]) -> Network:
    """The tables of a folder that ``export_to_csv_folder`` wrote. ``options`` are those of ``read_table``."""
    folder = _Folder(path, options)
    blank, log = import_pypsa().Network(), Findings()
    components = {}
    for kind, each in blank.components.items():
        static = folder.static(kind, each.defaults)
        if len(each.static):  # the standard types
            static = pd.concat([each.static.drop(static.index, errors="ignore"), static.dropna(axis=1, how="all")])
        series = folder.series(kind, each.defaults)
        try:
            components[kind] = Component(kind, each.defaults, static, series, log)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    about = folder.take("network", ["name"])
    if folder.take("investment_periods", ["period"]) or folder.take("scenarios", ["scenario"]):
        raise InputError(f"{path}: {ONE_PERIOD}")
    if folder.files:
        log.warnings.append(f"These files are not read: {shorten(file.name for file in folder.files.values())}.")
    name = about.text("name", default="")[0] if about else ""
    return Network(name or path.resolve().name, folder.weightings, components, log)


class _Folder:
    """``files`` holds those that have not been taken yet."""

    def __init__(self, path: Path, options: dict[str, Any]) -> None:
        self._options = options
        try:
            self.files = {file.stem.lower(): file for file in sorted(path.iterdir()) if file.suffix.lower() == ".csv"}
            size_mb = sum(file.stat().st_size for file in self.files.values()) / 1e6
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be read: {error.strerror or error}") from error
        if "buses" not in self.files:
            raise InputError(f"{path}: the folder has no buses.csv; save a PyPSA network with export_to_csv_folder")
        if size_mb > MAX_FILE_MB:
            raise InputError(f"{path}: its CSV files have {size_mb:.0f} MB, above the limit of {MAX_FILE_MB} MB")
        self.weightings = self._weightings()

    def take(self, stem: str, columns: Sequence[str] = ()) -> Table | None:
        """The table in a file, or None if there is none. One with known ``columns`` may be only a header."""
        if (file := self.files.pop(stem, None)) is None:
            return None
        with reading(file, "table"):
            if columns and file.stat().st_size < _HEADER_BYTES:
                rows = re.findall(r"(?m)^(?!sep=).*\w.*$", read_text(file, self._options["encoding"]))
                if len(rows) == 1 and not re.search(r"(?:^|[,;\t])[\d.]+(?:$|[,;\t])", rows[0]):
                    return None
        return read_table(file, optional=list(columns), **self._options)

    def static(self, kind: str, attributes: pd.DataFrame) -> pd.DataFrame:
        """One row for each element."""
        if kind == "sub_networks":  # a result
            self.files.pop(kind, None)
        if (table := self.take(kind, list(attributes.index))) is None:
            return pd.DataFrame(index=pd.Index([], dtype=object))
        key = table.columns.index("name") if "name" in table else 0
        if table.columns[key] in attributes.index.drop("name"):
            raise table.error("the header has no column 'name'", rows=[table.header_row])
        used, columns = {*inputs(attributes), *_USED_RESULTS}, {}
        for at, name in enumerate(table.columns):
            if at == key or not name:
                continue
            if name not in attributes.index:
                columns[name] = _own_column(table, name)
            elif name in used:
                columns[name] = _attribute(table, name, attributes.at[name, "type"])
        return pd.DataFrame(columns, index=table.text(key))

    def series(self, kind: str, attributes: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The time series that are inputs. Files of results are passed over."""
        found, used = {}, {*inputs(attributes), *_USED_RESULTS}
        for name in attributes.index[attributes.varying.astype(bool)]:
            if name not in used:
                self.files.pop(f"{kind}-{name}", None)
            elif table := self.take(f"{kind}-{name}"):
                self._check_rows(table)
                names = pd.Index(table.columns[1:])
                if not names.is_unique:
                    raise table.error(f"the header repeats {quote(names[names.duplicated()][0])}")
                values = table.matrix(range(1, len(table.columns)), default=np.nan)
                found[name] = pd.DataFrame(values, columns=names)
        return found

    def _weightings(self) -> pd.DataFrame:
        table = self.take("snapshots", ["snapshot", "name", "period", "timestep", "weightings", *_WEIGHTINGS])
        if table is None:
            return pd.DataFrame(1.0, ["now"], _WEIGHTINGS)
        if "period" in table:
            raise table.error(ONE_PERIOD)
        key = next((name for name in ("snapshot", "timestep", "name") if name in table), 0)
        shared = table.numbers("weightings", default=1.0)
        weights = {name: table.numbers(name) if name in table else shared for name in _WEIGHTINGS}
        return pd.DataFrame(weights, index=_labels(table, key))

    def _check_rows(self, table: Table) -> None:
        """PyPSA matches rows to snapshots by position, whatever their labels say."""
        steps = self.weightings.index
        if len(table) != len(steps):
            raise table.error(f"has {len(table):,} rows of values, but snapshots.csv has {len(steps):,}")
        labels = _labels(table, 0)
        if not any(labels.equals(pd.RangeIndex(start, start + len(steps))) for start in (0, 1)):
            problem = "must hold the snapshots in the order of snapshots.csv, or their positions"
            table.refuse(labels.astype(object) != steps.astype(object), problem, column=0)


def _labels(table: Table, column: str | int) -> pd.Index:
    texts = table.text(column)
    if all(re.fullmatch(r"-?\d{1,18}([.,]0+)?", text) for text in texts):
        return pd.Index([int(re.split("[.,]", text)[0]) for text in texts])
    if len(re.findall(r"\d+", texts[0])) >= 3:
        return table.timestamps(column, unique=False)
    return pd.Index(texts)


def _attribute(table: Table, name: str, kind: str) -> Any:
    """Empty cells are NaN, which stands for the default."""
    texts = table.text(name, default="")
    if kind in ("string", "geometry"):
        return np.where(texts == "", np.nan, texts)
    if kind == "boolean":
        return np.array([{"True": True, "False": False}.get(word) for word in table.choice(name, _FLAGS, default="")])
    values = np.array([_INFINITE.get(text.lower(), np.nan) for text in texts])
    finite = np.isnan(values)
    values[finite] = table.where(finite).numbers(name, default=np.nan)
    return values


def _own_column(table: Table, name: str) -> Any:
    """Numbers if all cells are, else text. Names of buses and codes such as ``007`` stay text."""
    texts = table.text(name, default="")
    if name.startswith("bus") or any(re.match(r"0\d|NA$", text) for text in set(texts)):
        return texts
    try:
        return table.numbers(name, default=np.nan)
    except InputError:
        return texts
