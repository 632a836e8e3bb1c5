"""The views of a net as one plotly figure."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Complexes
from pp_congestion.errors import InputError
from pp_congestion.market.zonal import ZoneOption
from pp_congestion.plotting import style
from pp_congestion.plotting.interactive.layers import read_views
from pp_congestion.plotting.interactive.places import Find, Key, Place, markup, search
from pp_congestion.plotting.interactive.view import Trace, View, joined, trace

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

HEIGHT_PX = 760
_MAX_NAMED = 8


def explore(
    net: pandapowerNet, layers: str | Iterable[str] | None = None, *, find: Find = None, zones: ZoneOption = None
) -> "Figure":
    """An interactive map of the net and its results, as a plotly figure. It needs the extra ``plotly``.

    A menu changes the view and keeps the zoom. Point at a bus or a branch for its name and figures: loading in
    percent, flow in MW with its direction, prices per MWh, voltages in p.u. The net is not changed.

    Args:
        layers: one or several of ``"congestion"``, ``"redispatch"``, ``"prices"``, ``"series"``,
            ``"market_series"``, ``"hosting_capacity"``, ``"reinforcements"``, ``"voltages"``, ``"zones"`` and
            ``"grid"``. The first is shown. By default all that the net has; results that are out of date are left
            out, with a warning.
        find: what to mark and zoom to: an element such as ``("line", 3)`` or ``"bus 7"``, a name or a part of one
            in any case, or a list of these.
        zones: as in ``plot_zones``.

    Raises:
        StaleResultError: the results for one of ``layers`` are missing or out of date.
        InputError: plotly is not installed, or ``find`` fits nothing.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch(net)
        >>> figure = pc.plotting.explore(net, find=("line", 5))
        >>> [button.label for button in figure.layout.updatemenus[0].buttons]
        ['Loading before redispatch', 'Loading after redispatch', 'Grid']
    """
    require_plotly()
    views = read_views(net, layers, zones)
    places = all_places(views)
    return as_figure(views, [places[key] for key in search(places, find)])


def require_plotly() -> Any:
    """The optional package, or an error that says how to get it."""
    try:
        import plotly.graph_objects
        import plotly.offline
    except ImportError:
        raise InputError(
            "the interactive map needs the package plotly: pip install plotly, "
            "or install pp_congestion with its extra [plotly]"
        ) from None
    return plotly


def all_places(views: list[View]) -> dict[Key, Place]:
    """What is on any of the views."""
    return {key: place for view in views for key, place in view.sheet.places.items()}


def as_figure(views: list[View], found: list[Place]) -> "Figure":
    """The first view is shown. The first trace marks what was found, in every view."""
    traces, owner = [_highlight(found)], [-1]
    for k, view in enumerate(views):
        own = view.traces()
        traces += [one | {"visible": k == 0} for one in own]
        owner += [k] * len(own)
    buttons = [
        {
            "label": view.name,
            "method": "update",
            "args": [{"visible": [one in (-1, k) for one in owner]}, {"title.text": _title(view)}],
        }
        for k, view in enumerate(views)
    ]
    menu = {"buttons": buttons, "x": 0, "xanchor": "left", "y": 1, "yanchor": "top", "bgcolor": "white"}
    layout: dict[str, Any] = _layout(views[0]) | {"updatemenus": [menu] * (len(views) > 1)}
    if found:
        x, y = _window(np.concatenate([place.path for place in found]), views[0])
        layout["xaxis"]["range"], layout["yaxis"]["range"] = x, y
        layout["annotations"] = _names(found)
    return require_plotly().graph_objects.Figure(traces, layout)


def least_window(view: View) -> float:
    """The width of the map around what was found, so that its neighbours show too."""
    return view.sheet.extent * min(3 / np.sqrt(len(view.points)), 1.0)


def _window(points: Complexes, view: View) -> list[list[float]]:
    half = max(np.ptp(points.real), np.ptp(points.imag), least_window(view) / 2)
    half = min(half, 0.6 * view.sheet.extent)
    return [[(own.min() + own.max()) / 2 + side * half for side in (-1, 1)] for own in (points.real, points.imag)]


def _highlight(found: list[Place]) -> Trace:
    """A broad line under each branch, and a disc under what has no length."""
    points = joined([place.path for place in found])
    sizes = [24 * (len(set(place.path)) == 1) for place in found for _ in range(len(place.path) + 1)]
    marker = {"color": style.YELLOW, "size": sizes, "opacity": 1}
    return trace(points, "", mode="lines+markers", line={"color": style.YELLOW, "width": 13}, marker=marker)


def _names(found: list[Place]) -> list[dict[str, Any]]:
    """A label for each of a few places. Those at one point share it."""
    at: dict[complex, list[str]] = {}
    for place in found if len(found) <= _MAX_NAMED else ():
        at.setdefault(complex(np.round(place.middle, 9)), []).append(markup(place.label))
    return [{"x": point.real, "y": point.imag, "text": "<br>".join(texts)} for point, texts in at.items()]


def _title(view: View) -> str:
    heading, *notes = map(markup, view.title.split("\n"))
    notes += filter(None, [view.sheet.caveat])
    return heading + f'<br><span style="font-size:12px">{"; ".join(notes) or " "}</span>'


def _layout(view: View) -> dict[str, Any]:
    name = {"bgcolor": "white", "bordercolor": style.GREY, "ax": 40, "ay": -45, "arrowwidth": 1, "align": "left"}
    return {
        "template": {"layout": {"annotationdefaults": name}},
        "height": HEIGHT_PX,
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": style.DARK},
        "title": {"text": _title(view), "x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 22}, "font": {"size": 16}},
        "margin": {"l": 10, "r": 110, "t": 64, "b": 70},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "xaxis": {"visible": False},
        "yaxis": {"visible": False, "scaleanchor": "x", "scaleratio": float(view._aspect)},
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 0, "yanchor": "top", "itemsizing": "trace"},
        "hovermode": "closest",
        "hoverdistance": 30,
        "hoverlabel": {"bgcolor": "white", "bordercolor": style.GREY, "font": {"color": style.DARK}, "align": "left"},
        "modebar": {"remove": ["select", "lasso", "sendChartToCloud"]},  # the last would upload the grid
    }
