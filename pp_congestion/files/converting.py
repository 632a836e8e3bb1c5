"""What the readers built on pandapower's converters share: hearing their logs, mending, and telling the user."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.check.finding import KINDS
from pp_congestion.check.run import check_net
from pp_congestion.errors import InputError, warn

_LISTED_LOGS = 5


class _Listener(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.heard: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.heard.append(record.getMessage().strip().partition("\n")[0][:300])


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Run a converter, and collect the warnings that it logs, even if logging is switched off."""
    listener, root = _Listener(), logging.root
    before = root.handlers, root.level, root.manager.disable
    root.handlers = [listener]
    root.setLevel(logging.WARNING)
    logging.disable(logging.NOTSET)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # those of pandas and numpy, about the converter's code
            yield listener.heard
    except UserWarning as error:  # pandapower raises these as errors
        raise InputError(f"pandapower's converter refuses it: {error}") from error
    finally:
        root.handlers = before[0]
        root.setLevel(before[1])
        logging.disable(before[2])


def logged(heard: list[str]) -> list[str]:
    """Notes for what a converter has logged."""
    texts = list(dict.fromkeys(heard))
    notes = [f"pandapower's converter says: {text}" for text in texts[:_LISTED_LOGS]]
    if len(texts) > _LISTED_LOGS:
        notes.append(f"pandapower's converter has {len(texts) - _LISTED_LOGS:,} more warnings; the last: {texts[-1]}")
    return notes


def ensure_slack(net: pandapowerNet) -> list[str]:
    """Make the largest running gen the slack of a net that has none, and return a note if so."""
    running = net.gen[net.gen.in_service]
    if net.ext_grid.in_service.any() or running.slack.any() or running.empty:
        return []
    size = running.p_mw.abs()
    largest = running.assign(size=size, name=running["name"].astype(str)).sort_values(["size", "name"]).index[-1]
    net.gen.loc[largest, "slack"] = True
    return [f"it names no slack, so the gen with the largest output ({net.gen['name'][largest]!r}) became the slack."]


def make_symmetrical(trafo: pd.DataFrame, rows: pd.Series, tap: str = "tap") -> None:
    """Turn the tap changers in these rows into symmetrical phase shifters, from their step in percent.

    n steps of size du shift by 2 atan(n du / 2) and keep the magnitude. pandapower's type "Symmetrical" does neither.
    The ideal shifter that stands in is exact at the present position, and linear from there.
    """
    steps = (trafo[f"{tap}_pos"] - trafo[f"{tap}_neutral"])[rows].astype(float).replace(0, 1)
    half = steps * trafo.loc[rows, f"{tap}_step_percent"].astype(float) / 200
    trafo.loc[rows, f"{tap}_step_degree"] = np.degrees(2 * np.arctan(half)) / steps
    trafo.loc[rows, f"{tap}_step_percent"] = np.nan
    trafo.loc[rows, f"{tap}_changer_type"] = "Ideal"


def pass_on(net: pandapowerNet, notes: list[str], path: Path) -> pandapowerNet:
    """Name a converted net, and warn of the reader's notes and of what ``check_net`` finds."""
    net.name = path.stem
    for note in notes:
        warn(f"{path}: {note}")
    work = copy.deepcopy(net)
    if check_net(work).n_findings:
        found = []
        for kind, rows in work.res_check.groupby("kind", sort=False):
            what = rows.message.iloc[0].partition("\n")[0].rstrip(".:") if kind == "refused" else KINDS[kind].what
            found.append(f"{len(rows):,} {kind} ({what})")
        warn(f"{path}: check_net finds {'; '.join(found)}. print(pc.check_net(net)) lists them, with fixes.")
    return net
