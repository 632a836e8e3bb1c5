"""List what the studies refuse, by mending each fault on a working copy and asking again."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.toolbox import drop_elements

from pp_congestion.check.finding import Finding
from pp_congestion.errors import InputError
from pp_congestion.grid.checks import no_slack
from pp_congestion.grid.columns import flags, labels, numbers
from pp_congestion.grid.placeholders import LIMIT_COLUMNS
from pp_congestion.grid.schema import BUS_COLUMNS

T = TypeVar("T")
_STAND_IN_KA = 1e6
_MOST_FAULTS = 50
_NO_QUANTITY = ("bus", "element", "et", "direction", "points")
"""The last words of columns in which no number can stand in."""


class Refusals:
    """The faults found so far. ``net`` has stand-ins for unusable limits, which change no flow."""

    def __init__(self, net: pandapowerNet) -> None:
        self.net = net
        self._found: dict[tuple[Any, ...], tuple[Finding, list[str]]] = {}

    @property
    def findings(self) -> list[Finding]:
        """The faults, each with the studies that it stops."""
        return [
            replace(finding, details=[f"{detail}; this stops {' and '.join(who)}" for detail in finding.details])
            if finding.kind == "refused"
            else finding
            for finding, who in self._found.values()
        ]

    def attempt(self, who: str, read: Callable[[pandapowerNet], T]) -> T | None:
        """What ``read`` gives, after listing what it refuses; None if more than limits had to be mended.

        ``who`` names the studies that read the net this way.
        """
        work, is_whole = self.net, True
        tried: set[tuple[Any, ...]] = set()
        for _ in range(_MOST_FAULTS):
            try:
                result = read(work)
            except InputError as error:
                key = (error.table, error.column, *error.index)
                if not error.index or error.table not in work:
                    if is_whole:  # else it may only follow from the mending
                        self._add(key, _of_the_net(work, error), who)
                    return None
                work = copy.deepcopy(work) if work is self.net else work
                if _is_limit(error):
                    self._add(key, _mend_limit(work, error), who)
                    self.net = work if is_whole else self.net
                elif key in tried or not _is_quantity(work, error):
                    self._add(key, _drop_rows(work, error), who)
                    is_whole = False
                else:
                    self._add(key, _mend_value(work, error), who)
                    is_whole = False
                tried.add(key)
            else:
                return result if is_whole else None
        return None

    def _add(self, key: tuple[Any, ...], finding: Finding, who: str) -> None:
        """A fault that comes back keeps its first wording, and takes the fix that was tried last."""
        first, stopped = self._found.get(key, (finding, []))
        self._found[key] = (
            replace(first, lead=finding.lead, template=finding.template),
            [*dict.fromkeys([*stopped, who])],
        )


def _is_limit(error: InputError) -> bool:
    is_branch = error.table in ("line", "trafo", "trafo3w", "impedance", "switch")
    return is_branch and error.column in ("max_i_ka", "in_ka", "max_p_mw", *LIMIT_COLUMNS)


def _is_quantity(net: pandapowerNet, error: InputError) -> bool:
    return error.column in net[error.table] and str(error.column).rpartition("_")[2] not in _NO_QUANTITY


def refusal(error: InputError, lead: str = "", template: str = "") -> Finding:
    """The finding for the rows that an error names."""
    detail = _plain(str(error))
    if error.index:  # the rows are named one by one
        detail = f"{error.column or ''} {detail.partition(': ')[2]}".strip()
    elements = np.array(list(dict.fromkeys(error.index)), dtype=np.int64)
    details = [detail] * max(len(elements), 1)
    return Finding("refused", error.table or "net", elements, details, lead, template, marker=f"({detail}"[:50])


def _plain(text: str) -> str:
    """The user's values must not pass for code to paste."""
    return text.replace("`", "'")


def _write(work: pandapowerNet, error: InputError, value: float) -> None:
    frame = work[error.table]
    values = pd.to_numeric(frame[error.column].astype(object).mask(frame.index.isin(error.index), value), "coerce")
    frame[error.column] = values.astype(bool) if isinstance(value, bool) else values


def _mend_limit(work: pandapowerNet, error: InputError) -> Finding:
    table, cells = str(error.table), f'net.{error.table}.loc[ROWS, "{error.column}"]'
    if error.column not in ("max_i_ka", "in_ka"):
        _write(work, error, np.nan)
        return refusal(error, "To clear the value", f'{cells} = float("nan")')
    given = work[table].reindex(index=error.index, columns=[error.column])[error.column]
    work[table][error.column] = work[table].get(error.column, np.nan)
    _write(work, error, _STAND_IN_KA)
    details = [_plain(f"{error.column} {value}") for value in given]
    return Finding(
        "missing_rating", table, np.array(error.index), details, "With your kA in place of 1.0", f"{cells} = 1.0"
    )


def _mend_value(work: pandapowerNet, error: InputError) -> Finding:
    """1 is finite, positive and not 0, which is what nearly every rule asks."""
    value = True if error.column in ("in_service", "closed", "controllable", "slack") else 1.0
    _write(work, error, value)
    return refusal(
        error, f"With your value in place of {value}", f'net.{error.table}.loc[ROWS, "{error.column}"] = {value}'
    )


def _drop_rows(work: pandapowerNet, error: InputError) -> Finding:
    table, index = str(error.table), list(dict.fromkeys(error.index))
    if not work[table].index.is_unique:
        work[table] = work[table][~work[table].index.duplicated()]
        template = f'net["{table}"] = net.{table}[~net.{table}.index.duplicated()]'
        return refusal(error, "Give each row its own index, or to keep only the first", template)
    if table in ("bus", *BUS_COLUMNS):
        drop_elements(work, table, index)
        template = f'from pandapower.toolbox import drop_elements; drop_elements(net, "{table}", ROWS)'
    else:
        work[table] = work[table].drop(index=index)
        template = f'net["{table}"] = net.{table}.drop(index=ROWS, errors="ignore")'
    return refusal(error, "Correct the data, or to delete the rows", template)


def _of_the_net(net: pandapowerNet, error: InputError) -> Finding:
    if error.table in net and len(net[error.table]) and net[error.table].index.dtype.kind not in "iu":
        raise error  # no result can name such rows
    if str(error) != str(no_slack()) or not len(live := labels(net, "bus")[flags(net, "bus", "in_service")]):
        return refusal(error)
    gens = flags(net, "gen", "in_service") & np.isin(labels(net, "gen", "bus"), live)
    if not gens.any():
        code = f"import pandapower as pp; pp.create_ext_grid(net, bus={live[0]})"
        return refusal(error, f"With the bus that is fed in place of {live[0]}", code)
    size = np.where(gens, np.fmax(numbers(net, "gen", "max_p_mw"), numbers(net, "gen", "p_mw", 0.0)), -np.inf)
    code = f'net.gen.loc[{net.gen.index[size.argmax()]}, "slack"] = True'
    return refusal(error, "To make the largest gen the slack", code)
