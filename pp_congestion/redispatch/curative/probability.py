"""Read ``outage_probability``."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError, check_number, shorten
from pp_congestion.grid.columns import is_element
from pp_congestion.redispatch.options import Options
from pp_congestion.study.context import Study


def with_probabilities(study: Study, options: Options) -> Options:
    """The options with one checked number, or with rows ``[et, element, probability]`` for the study's outages."""
    given, outages = options.outage_probability, study.outages.labels.pairs()
    if not options.curative:
        return options
    if not outages:
        raise InputError("curative=True needs outages, after which the moves are made")
    if isinstance(given, str) or not isinstance(given, Iterable):
        check_number("outage_probability", given, most=1)
        return options
    if isinstance(given, Mapping) or (isinstance(given, pd.Series) and isinstance(given.index, pd.MultiIndex)):
        named: dict[Any, Any] = dict(given.items())
    elif len(values := list(given)) == len(outages):
        elements, index = [element for _, element in outages], list(given.index) if isinstance(given, pd.Series) else []
        if index != elements and set(index) == set(elements) and len(set(index)) == len(elements):
            raise InputError(
                "the index of outage_probability has another order than the outages; pass a list or a dict"
            )
        named = dict(zip(outages, values, strict=True))
    else:
        raise InputError(f"outage_probability has {len(values):,} values for {len(outages):,} outages")
    known = set(outages)
    if unknown := [key for key in named if not (is_element(key) and tuple(key) in known)]:
        raise InputError(f"outage_probability names what is not among the outages as (et, element): {shorten(unknown)}")
    for (et, element), value in named.items():
        check_number(f"the outage_probability of {et} {element}", value, most=1)
    if missing := [f"{et} {element}" for et, element in outages if (et, element) not in named]:
        study.note(f"outage_probability lacks {shorten(missing, 4)}, so the moves after these are free.", warning=True)
    return replace(options, outage_probability=[[et, int(element), float(p)] for (et, element), p in named.items()])


def probabilities(study: Study, options: Options) -> Floats:
    """That of each of the study's outages, for options ``with_probabilities``."""
    given = options.outage_probability
    if not isinstance(given, list):
        return np.full(len(study.outages), float(given))
    named = {(et, element): p for et, element, p in given}
    return np.array([named.get(key, 0.0) for key in study.outages.labels.pairs()])
