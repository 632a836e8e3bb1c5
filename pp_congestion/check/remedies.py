"""Findings about the bids that move no unit's active power: taps, dclines, reactive power and voltage set points."""

import copy
from dataclasses import replace

import pandas as pd

from pp_congestion.check.finding import Finding
from pp_congestion.check.refusals import refusal
from pp_congestion.errors import InputError
from pp_congestion.grid.model import table_of
from pp_congestion.optimize.actions import Actions
from pp_congestion.optimize.problem import Problem
from pp_congestion.redispatch.ac_remedies import add_reactive, add_voltages
from pp_congestion.redispatch.bids import REACTIVE_TYPES, TABLE, VOLTAGE_TYPES
from pp_congestion.redispatch.dclines import add_dclines
from pp_congestion.redispatch.remedies import add_taps
from pp_congestion.study.context import Study
from pp_congestion.study.options import FlowOptions

_ADD = {
    "trafo": add_taps,
    "dcline": add_dclines,
    **dict.fromkeys(REACTIVE_TYPES, add_reactive),
    **dict.fromkeys(VOLTAGE_TYPES, add_voltages),
}


def try_remedies(study: Study, bids: pd.DataFrame) -> tuple[list[Finding], pd.Index]:
    """What an AC redispatch refuses among the remedies of a ``bid_table``, and the labels of those it leaves unused."""
    in_ac = copy.copy(study)
    in_ac.flow = FlowOptions(flow="ac")
    findings, unused = [], bids.index[:0]
    for et, add in _ADD.items():
        own = bids[bids.et.values == et]
        while len(own):
            try:
                remedy = add(in_ac, own, Problem(), Actions(study.grid))
            except InputError as error:
                if error.table != table_of(et) or not (wrong := own.element.isin(error.index).values).any():
                    raise
                found = refusal(error, "Correct the data, or to delete those bids", deleting(bids, own[wrong]))
                who = "a redispatch in AC" if "." in et else "a redispatch"
                findings.append(replace(found, details=[f"{detail}; this stops {who}" for detail in found.details]))
                own = own[~wrong]
            else:
                unused = unused.append(own.index[~own.element.isin(remedy.devices.element).values])
                break
    return findings, unused


def rows_of(table: str, et: str) -> str:
    """Python for the rows of a table of bids or costs that belong to the elements ``ROWS``."""
    return f'(net.{table}.et == "{et}") & net.{table}.element.isin(ROWS)'


def deleting(bids: pd.DataFrame, chosen: pd.DataFrame) -> str:
    """Python that deletes the chosen bids, which are of one table's elements, and spares those elements' others."""
    et = table_of(chosen.et.iloc[0])
    siblings = (bids.et.map(table_of) == et) & bids.element.isin(chosen.element) & ~bids.index.isin(chosen.index)
    rows, (first, *others) = rows_of(TABLE, et), chosen.et.unique()
    if siblings.any() and first != et and not others:
        rows += f' & net.{TABLE}.quantity.isin(["{first.partition(".")[2]}"])'
    elif siblings.any():  # a gen that is scaled to 0 still holds its voltage
        rows += f" & ~net.{TABLE}.index.isin({bids.index[siblings].unique().tolist()})"
    return f"net.{TABLE}.drop(index=net.{TABLE}.index[{rows}], inplace=True)"
