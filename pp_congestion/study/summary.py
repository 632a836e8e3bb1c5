"""The small frozen objects that studies return."""

import html
import math
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from pp_congestion.errors import shorten
from pp_congestion.grid.powerflow import FLOW_FUNCTIONS
from pp_congestion.grid.select import Element
from pp_congestion.study.fixes import as_html, wrapped

Lines = list[tuple[str, str]]
_PARTICULARS = re.compile(
    r"\b(?:line|trafo\w*|impedance|dcline|switch|bus|ext_grid|gen|sgen|load|storage) \d+"
    r"|\w*\d\w*|\b(?:and|more)\b|(?:es|e|s)\b|\W"
)
"""What may differ between notes of one kind: elements, figures, the length of a list, and plurals."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Summary:
    """A study's headline figures, which print as text and render as a table in Jupyter.

    Attributes:
        notes: assumptions and warnings that belong to the answer.
        reservations: ``{kind: sentence}``: what the verdict does not cover. A study without a verdict has none.
    """

    title: ClassVar[str] = ""
    notes: tuple[str, ...] = ()
    reservations: dict[str, str] = field(default_factory=dict)

    def lines(self) -> Lines:
        """The figures as pairs of label and text."""
        raise NotImplementedError

    def worded(self, finding: str, check: str = "") -> Lines:
        """The verdict, which names the kinds of reservation, and a line for each of them."""
        return [("verdict", verdict_text(finding, self.reservations) + check), *self.reservations.items()]

    def further_notes(self) -> list[str]:
        """The notes that no reservation repeats."""
        return [note for note in self.notes if not any(note in text for text in self.reservations.values())]

    def _all_lines(self) -> Lines:
        return self.lines() + [("note", note) for note in self.further_notes()]

    def __repr__(self) -> str:
        lines = self._all_lines()
        width = max(len(label) for label, _ in lines) + 4
        body = [wrapped(f"  {label}", text, width) for label, text in lines]
        return "\n".join([self.title, *body])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{as_html(text)}</td></tr>"
            for label, text in self._all_lines()
        )
        return f"<table><caption {left}><b>{html.escape(self.title)}</b></caption>{rows}</table>"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CheckedSummary(Summary):
    """The summary of an operating point that pandapower's power flow has checked.

    Attributes:
        flow: ``"dc"`` (``rundcpp``) or ``"ac"`` (``runpp``).
        secure: no branch is overloaded, in the intact grid or after an outage that was screened. What that
            does not cover is in ``reservations``.
        confirmed: pandapower's flow is the one that the study predicted.
        overloads: the overloads at this point, with the columns of ``net.res_congestion``.
        n_outages: the outages screened.
        confirmed_outages: those that pandapower's flow has replayed.
        splitting_outages: those that cut buses off from every slack; see ``net.res_outage``.
        failed_outages: those after which ``runpp`` did not converge.
        unsupplied_load_mw: load in service that no slack reaches; see ``net.res_unsupplied``.
        causes: ``{cause: sentence}``: why the overloads stay that soft limits leave. The notes repeat them.
        voltages: with ``voltage_limits``, the voltages outside their band, which make it not ``secure``.
    """

    flow: str
    secure: bool
    confirmed: bool
    overloads: pd.DataFrame = field(repr=False)
    n_outages: int
    confirmed_outages: tuple[Element, ...]
    splitting_outages: tuple[Element, ...]
    failed_outages: tuple[Element, ...]
    unsupplied_load_mw: float
    causes: dict[str, str] = field(default_factory=dict)
    voltages: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)

    def verdict_lines(self) -> Lines:
        """What pandapower says, for the end of ``lines``."""
        function = FLOW_FUNCTIONS[self.flow]
        if self.secure:
            scope = " in the intact grid only," if "splitting" in self.reservations and not self.n_outages else ""
            finding, check = f"secure{scope}", f", confirmed by {function}" if self.confirmed else f" by {function}"
        elif len(self.overloads) or len(self.voltages):
            shown = [counted(len(self.overloads), "overload")] * bool(len(self.overloads))
            if len(self.voltages):
                shown.append(f"{counted(self.voltages.bus.nunique(), 'bus', 'buses')} outside the voltage band")
            finding, check = f"NOT secure: {function} shows {' and '.join(shown)}", ""
        else:
            finding, check = "NOT shown to be secure", ""
        lines = self.worded(finding, check + ("" if self.confirmed else "; its flows differ from the prediction"))
        if len(self.voltages):
            lines.insert(1, ("voltages", describe_voltages(self.voltages)))
        if len(self.overloads):
            lines.insert(1, ("overloaded", describe_overloads(self.overloads)))
        if self.n_outages or self.splitting_outages:
            how = "solved in AC" if self.flow == "ac" else "screened in DC"
            text = f"{self.n_outages:,} {how}, {len(self.confirmed_outages):,} replayed with {function}"
            if self.failed_outages:
                text = text.replace("solved", "tried") + f"; {len(self.failed_outages):,} without a solution"
            if self.splitting_outages:
                text += f"; {len(self.splitting_outages):,} split the grid (net.res_outage)"
            lines.append(("outages", text))
        return lines + not_checked(self.flow)


def not_checked(flow: str) -> Lines:
    """The line that says what no DC verdict covers."""
    return [("not checked", "voltages, reactive power and losses, as the flow is DC")] * (flow == "dc")


def verdict_text(finding: str, kinds: Collection[str]) -> str:
    """A finding such as ``secure`` stands plain only if there is no reservation."""
    if not kinds:
        return finding
    return f"{finding}{';' if finding.startswith('NOT') else ''} with reservations ({', '.join(kinds)})"


def amount(value: float, unit: str = "") -> str:
    """A number for a summary: two decimals, or three significant digits if it is small."""
    text = f"{value:.3g}" if 1e-6 < abs(value) < 1 else f"{round(value, 2) + 0.0:,.2f}"
    return f"{text if math.isfinite(value) else 'n/a'} {unit}".rstrip()


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """``1 overload``, ``2 overloads``."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def condensed(notes: Iterable[str]) -> list[str]:
    """The notes, with the first of those that differ only in elements or figures standing for all, with their count."""
    kinds: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        kinds.setdefault(_PARTICULARS.sub("", note), []).append(note)
    return [
        first + f" (The first of {len(others) + 1:,} such notes, which differ in elements or figures.)" * bool(others)
        for first, *others in kinds.values()
    ]


def describe_overloads(overloads: pd.DataFrame, most: int = 3) -> str:
    """The first rows of an overload table in words."""

    def describe(row: Any, after: str) -> str:
        return f"{row.et} {row.element}{after} at {row.loading_percent:.1f} % (+{amount(row.overload_mw, 'MW')})"

    return _first_rows(overloads, most, describe)


def describe_voltages(voltages: pd.DataFrame, most: int = 3) -> str:
    """The first rows of a voltage table in words."""

    def describe(row: Any, after: str) -> str:
        return f"bus {row.bus}{after} at {row.vm_pu:.4f} p.u. (limit {row.limit_pu:g})"

    return _first_rows(voltages, most, describe)


def _first_rows(table: pd.DataFrame, most: int, describe: Callable[[Any, str], str]) -> str:
    """``describe`` gets each row and the words for its outage. The other rows are counted."""
    named = [
        describe(row, "" if pd.isna(row.outage_et) else f" without {row.outage_et} {row.outage_element}")
        for row in table.head(most).itertuples()
    ]
    return shorten(named + [""] * (len(table) - len(named)), most)
