"""pandapower's JSON, with a say in which of the objects that it names are built.

Any value in a saved net can be ``{"_module": ..., "_class": ..., "_object": ...}``, also within a table's cell or a
nested JSON text. pandapower imports that module. So each object is judged at the moment when it would be built.
"""

import importlib
import inspect
import json
import re
import sys
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.file_io import from_json_dict
from pandapower.io_utils import FromSerializableRegistry, JSONSerializableClass, pp_hook

from pp_congestion.errors import InputError, shorten, warn

_OUT_OF_RANGE = re.compile(r"1\.79769313486232e\+?308")
"""The largest float as ``pandapower.to_json`` rounds it, and as its own reader refuses it."""

_NET = ("pandapower.auxiliary", "pandapowerNet")
_TABLES = {
    *((module, "DataFrame") for module in ("pandas", "pandas.core.frame")),
    *((module, "Series") for module in ("pandas", "pandas.core.series")),
}
_DATA = {
    *(("builtins", name) for name in ("complex", "tuple", "set", "frozenset")),
    ("numpy", "array"),
    ("numpy", "bool"),
    ("networkx", "MultiGraph"),
    ("geopandas.geodataframe", "GeoDataFrame"),
}
_SPLINES = {("pandapower.control.util.characteristic", f"{log}SplineCharacteristic") for log in ("", "Log")}
_TABLE_KEYS = {"orient", "dtype", "typ", "is_multiindex", "is_multicolumn"}
_TABLE_KEYS |= {f"{axis}_name{plural}" for axis in ("index", "column") for plural in ("", "s")}
_SAFE_MODULES = re.compile(r"numpy|pandas|pandapower\.(control|timeseries|protection)(\.[A-Za-z]\w*)*")
_SAFE_BASES = (np.generic, pd.Index, Enum, JSONSerializableClass)


class Decoder:
    """Decodes the JSON in one file, and leaves out the objects that cannot or may not be built."""

    def __init__(self, path: Path, untrusted: bool) -> None:
        self._path, self._untrusted = path, untrusted
        self._left_out: list[str] = []
        decoder = self

        class Registry(FromSerializableRegistry):
            def from_serializable(self) -> Any:
                self.pp_hook = decoder._hook  # for cells and the items of arrays
                return decoder._build(self, super().from_serializable)

        self._registry = Registry

    def read_net(self, text: str) -> pp.pandapowerNet:
        """The net that ``pandapower.to_json`` wrote."""
        try:
            net = self._as_net(self.decode(_OUT_OF_RANGE.sub(repr(sys.float_info.max), text)))
        except json.JSONDecodeError as error:
            raise InputError(f"cut off, or not JSON (line {error.lineno}, column {error.colno}: {error.msg})") from None
        return self.finish(net)

    def decode(self, text: str) -> Any:
        """The value of a JSON text, with None for each object that is left out."""
        return json.loads(text, object_hook=self._hook)

    def finish(self, net: pp.pandapowerNet) -> pp.pandapowerNet:
        """Drop the rows whose object was left out, say so, and bring the net to pandapower's present format."""
        if self._left_out:
            rows = []
            for name, table in list(net.items()):
                if isinstance(table, pd.DataFrame) and "object" in table and (gone := table["object"].isna()).any():
                    rows.append(f"net.{name} {shorten(table.index[gone])}")
                    net[name] = table[~gone].copy()
            why = "are not built from an untrusted file" if self._untrusted else "cannot be imported"
            warn(
                f"{self._path}: objects of {shorten(map(repr, dict.fromkeys(self._left_out)))} {why}, and were left out"
                + (f": {'; '.join(rows)}. Studies run without them." if rows else ".")
            )
        pp.convert_format(net)
        return net

    def _hook(self, value: Any, **_: Any) -> Any:
        return pp_hook(value, registry_class=self._registry) if isinstance(value, dict) else value

    def _as_net(self, value: Any) -> pp.pandapowerNet:
        if isinstance(value, pp.pandapowerNet):
            return value
        if isinstance(value, dict) and "bus" in value:  # the format of pandapower 1
            return from_json_dict(value)
        raise InputError("this JSON is not a pandapower net; save one with pandapower.to_json")

    def _build(self, saved: FromSerializableRegistry, build: Any) -> Any:
        """Call pandapower's ``build`` for one object. Nested texts are decoded first, or it would do so unguarded."""
        module, name = kind = str(saved.module_name), str(saved.class_name)
        saved.module_name, saved.class_name = kind
        if kind == _NET:
            return self._as_net(self.decode(saved.obj)) if isinstance(saved.obj, str) else build()
        if kind in _TABLES:
            if self._untrusted and not (_is_json(saved.obj) and set(saved.d) <= _TABLE_KEYS):
                raise InputError("a table refers to another file, or has options that to_json does not write")
            return build()
        if kind in _DATA or name == "method" or (module == "shapely" and name != "function"):
            return build()
        label = f"{module}.{saved.obj if name == 'function' else name}"[:200]
        found, before = self._find(module, str(saved.obj) if name == "function" else name), len(self._left_out)
        if name == "function" and found is not None and not self._untrusted:
            return found
        if name == "function" or not (inspect.isclass(found) and issubclass(found, _SAFE_BASES)):
            self._left_out.append(label)
            return None
        if issubclass(found, JSONSerializableClass):
            attributes = self.decode(saved.obj) if isinstance(saved.obj, str) else saved.obj
            if len(self._left_out) > before:  # such as a controller without its data source
                return None
            if not isinstance(attributes, dict):
                raise InputError(f"the saved {label!r} has no attributes")
            if kind not in _SPLINES:  # pandapower wants their text, which has just been found to name nothing else
                saved.obj = attributes
        elif issubclass(found, Enum):
            return found(saved.obj) if module.startswith("pandapower.") else self._left_out.append(label)
        return build()

    def _find(self, module: str, name: str) -> Any:
        if self._untrusted and not _SAFE_MODULES.fullmatch(module):
            return None
        try:
            return getattr(importlib.import_module(module), name)
        except Exception:  # importing runs the user's module, which can raise anything
            return None


def _is_json(text: object) -> bool:
    return isinstance(text, str) and text.lstrip().startswith(("{", "["))
