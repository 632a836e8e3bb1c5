"""The inputs of a PyPSA network, with an account of which were read and which cannot be kept."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.arrays import Bools, Floats
from pp_congestion.errors import InputError, shorten
from pp_congestion.files.cells import quote

MAX_VALUES = 100_000_000
"""The most snapshots times elements of one kind, if any of them has a time series."""


@dataclass
class Findings:
    """What cannot be read at all, what can only be left out, and what has a stand-in."""

    faults: list[str] = field(default_factory=list)
    omissions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Component:
    """The elements of one kind. ``attributes`` is PyPSA's table of their defaults, types and status."""

    def __init__(
        self, kind: str, attributes: pd.DataFrame, static: pd.DataFrame, series: dict[str, pd.DataFrame], log: Findings
    ) -> None:
        self.kind, self.attributes, self.static, self._log = kind, attributes, static, log
        self.series = {name: frame for name, frame in series.items() if frame.size}
        self.names = static.index.astype(str)
        self.read = {"name"}
        """The attributes that the conversion has asked for."""
        if not self.names.is_unique:
            raise InputError(f"{self.label(self.names.duplicated())}: the name is repeated")
        for name, frame in self.series.items():
            if len(frame) * len(self) > MAX_VALUES:
                raise InputError(f"{kind} times snapshots are more than the limit of {MAX_VALUES:,}")
            if name in inputs(attributes) and len(unknown := frame.columns.difference(self.names)):
                log.faults.append(f"A time series of {name} is for unknown {kind}: {shorten(map(quote, unknown))}.")
        self.active: Bools = self.flags("active") if "active" in attributes.index else np.ones(len(self), bool)

    def __len__(self) -> int:
        return len(self.names)

    def column(self, name: str) -> pd.Series:
        """The static values, with PyPSA's default where there is none."""
        self.read.add(name)
        default = self.attributes["default"].get(name, np.nan)
        if name not in self.static:
            return pd.Series(default, self.static.index)
        values = self.static[name]
        return values.where(values.notna(), default) if values.hasnans else values

    def text(self, name: str) -> np.ndarray:
        """A static attribute as strings."""
        return np.array([value if isinstance(value, str) else "" for value in self.column(name)], object)

    def flags(self, name: str) -> Bools:
        """A static attribute as booleans."""
        return self.column(name).to_numpy(bool)

    def numbers(self, name: str) -> Floats:
        """A static attribute as floats."""
        return self.column(name).to_numpy(float, copy=True)

    def values(self, name: str) -> Floats:
        """An attribute at every snapshot, shape (snapshots, elements), or (1, elements) without a time series."""
        values = self.numbers(name)[None]
        if name in self.series:
            frame = self.series[name]
            at = self.names.get_indexer(frame.columns)
            values = np.repeat(values, len(frame), axis=0)
            values[:, at[at >= 0]] = frame.to_numpy(float)[:, at >= 0]
            if not pd.isna(self.attributes["default"].get(name)):
                self.refuse(np.isnan(values), f"the time series of {name} has gaps")
        return values

    def steady(self, name: str) -> Floats:
        """An attribute that cannot change from step to step here. Its mean stands in."""
        values = self.values(name)
        changing = varies(values)
        self.warn(changing, f"{name} changes over time, and its mean stands in")
        return np.where(changing, pd.DataFrame(values).mean().to_numpy(), values[0])

    def differs(self, name: str) -> Bools:
        """The elements whose attribute is ever other than its default."""
        default = self.attributes["default"][name]
        if isinstance(default, str):
            return self.text(name) != default
        if name not in self.static and name not in self.series:
            return np.zeros(len(self), bool)
        values = self.values(name) if name in self.series else self.column(name).to_numpy()[None]
        return (pd.notna(values) if pd.isna(default) else values != default).any(axis=0)

    def capacity(self, name: str) -> Floats:
        """``p_nom``, ``s_nom`` or ``e_nom``. What may be extended is taken as optimised, else as it stands."""
        given, best, extendable = self.numbers(name), self.numbers(f"{name}_opt"), self.flags(f"{name}_extendable")
        self.refuse(given < 0, f"{name} is negative")
        if not extendable.any():
            return given
        if (best > 0).any():
            self.warn(extendable, f"nothing is extended here, so {name}_opt is taken as built")
            return np.where(extendable, np.maximum(best, 0.0), given)
        self.warn(extendable, f"nothing is extended here, so {name} is taken as built, and at least {name}_min")
        return np.where(extendable, np.maximum(given, self.numbers(f"{name}_min")), given)

    def label(self, chosen: Any) -> str:
        """Some elements as a message names them."""
        return f"{self.kind} {shorten(map(quote, self.names[chosen]), 5)}"

    def refuse(self, chosen: Any, problem: str) -> None:
        """These elements cannot be read."""
        self._record(self._log.faults, chosen, problem)

    def omit(self, chosen: Any, problem: str) -> None:
        """These elements have something that changes the answer and has no stand-in."""
        self._record(self._log.omissions, chosen, problem)

    def warn(self, chosen: Any, text: str) -> None:
        """These elements are read with a stand-in."""
        self._record(self._log.warnings, chosen, text)

    def _record(self, found: list[str], chosen: Any, text: str) -> None:
        chosen = np.atleast_2d(chosen).any(axis=0) & self.active
        if chosen.any() and (line := f"{self.label(chosen)}: {text}.") not in found:
            found.append(line)


@dataclass(frozen=True)
class Network:
    """The components by PyPSA's plural names, and the weightings by snapshot."""

    name: str
    weightings: pd.DataFrame
    components: dict[str, Component]
    log: Findings

    def __getitem__(self, kind: str) -> Component:
        return self.components[kind]


def varies(values: Floats) -> Bools:
    """The columns that are not the same at every step."""
    return ((values != values[0]) & ~(np.isnan(values) & np.isnan(values[0]))).any(axis=0)


def inputs(attributes: pd.DataFrame) -> pd.Index:
    """The attributes that are no results."""
    return attributes.index[~attributes.status.astype(str).str.startswith("Output")]
