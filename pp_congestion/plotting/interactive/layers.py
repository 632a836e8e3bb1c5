"""Which views a net's results give."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from pandapower import pandapowerNet

from pp_congestion.errors import InputError, StaleResultError, check_choice, warn
from pp_congestion.grid.build import build_grid
from pp_congestion.market.zonal import ZoneOption, read_zones
from pp_congestion.plotting import voltages
from pp_congestion.plotting.canvas import Canvas
from pp_congestion.plotting.interactive import branch_views, bus_views, planning_views
from pp_congestion.plotting.interactive.view import Sheet, View
from pp_congestion.study.records import Record, records, require

_OF_STUDIES: dict[str, tuple[str, str, Callable[[Sheet, Record], Iterator[View]]]] = {
    "congestion": ("congestion", "find_congestion", branch_views.congestion_views),
    "redispatch": ("redispatch", "run_redispatch", branch_views.redispatch_views),
    "prices": ("market", "clear_market", bus_views.price_views),
    "series": ("series", "run_redispatch_series", branch_views.series_views),
    "market_series": ("market_series", "run_market_series", bus_views.market_series_views),
    "hosting_capacity": ("hosting_capacity", "find_hosting_capacity", planning_views.hosting_views),
    "reinforcements": ("reinforcement", "rank_reinforcements", planning_views.reinforcement_views),
}
"""Each layer's study, the call that makes it, and its views."""
LAYERS = (*_OF_STUDIES, "voltages", "zones", "grid")
_CALLS = {study: call for study, call, _ in _OF_STUDIES.values()} | {"zones": "find_zones"}


def current_studies(net: pandapowerNet, *, quiet: bool = False) -> dict[str, Record]:
    """The studies that have a layer and fit the net. A warning names each that does not."""
    current = {}
    for study in filter(_CALLS.get, records(net)):
        try:
            current[study] = require(net, study, _CALLS[study])
        except StaleResultError as error:
            if not quiet:
                warn(f"The map leaves out a study, as {error}")
    return current


def read_views(
    net: pandapowerNet, layers: str | Iterable[str] | None, zones: ZoneOption = None, *, quiet: bool = False
) -> list[View]:
    """The views of these layers, or of all that the net has. ``quiet`` leaves stale results out without a warning."""
    current = current_studies(net, quiet=quiet or layers is not None)
    in_ac = [study for study, record in current.items() if voltages.has_voltages(study, record)]
    if layers is None:
        has = {layer: study in current for layer, (study, *_) in _OF_STUDIES.items()}
        has |= {"voltages": bool(in_ac), "zones": zones is not None or _has_zones(net), "grid": True}
        layers = filter(has.get, LAYERS)
    chosen = list(layers) if isinstance(layers, Iterable) and not isinstance(layers, str) else [layers]
    for layer in chosen:
        check_choice("layers", layer, LAYERS)
    if not chosen:
        raise InputError(f"layers is empty; choose from {', '.join(LAYERS)}")
    sheet, views = Sheet(Canvas(net, build_grid(net).branches)), list[View]()
    for layer in dict.fromkeys(chosen):
        if layer == "grid":
            views += branch_views.grid_views(sheet)
        elif layer == "zones":
            views += bus_views.zone_views(sheet, zones)
        elif layer == "voltages":
            for study in in_ac or [voltages.read_voltages(net, None).study]:  # which says why there are none
                views += _with_scope(bus_views.voltage_views(sheet, study), current[study])
        else:
            study, call, make = _OF_STUDIES[layer]
            record = current.get(study) or require(net, study, call)
            views += _with_scope(make(sheet, record), record)
    return views


def _with_scope(views: Iterator[View], record: Record) -> Iterator[View]:
    """Studies differ in what they look at, so their views can be compared only if each says it."""
    outages = "with the outages studied" if record.options.get("outages") else "intact grid only"
    for view in views:
        view.title += f"\n{record.options.get('flow', 'dc').upper()}, {outages}"
        yield view


def _has_zones(net: pandapowerNet) -> bool:
    """Whether every live bus has a zone, and not all the same."""
    with suppress(InputError):
        return bool(read_zones(net, build_grid(net), None).label.nunique() > 1)
    return False
