"""Maps of prices and zones."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from pandapower import pandapowerNet

from pp_congestion.arrays import Ints, matrix
from pp_congestion.errors import check_choice
from pp_congestion.grid.build import build_grid
from pp_congestion.market.zonal import ZoneOption, read_zones
from pp_congestion.plotting import style
from pp_congestion.plotting.canvas import HALO, Canvas
from pp_congestion.study.records import require
from pp_congestion.study.summary import amount, counted

_PRICES = {
    "price": "price",
    "energy": "energy part of the price",
    "congestion": "congestion part of the price",
    "loss": "loss part of the price",
    "price_unconstrained": "price without limits",
}
DESIGNS = {"flow_based": "Flow-based", "ntc": "NTC"}
_MAX_NAMED_ZONES = 40
MAX_LEGEND_ZONES = 12


def plot_prices(net: pandapowerNet, column: str = "price", *, ax: Axes | None = None) -> Axes:
    """Map the prices per MWh of ``clear_market``, with the limits that bind and the overloads that it leaves.

    On more than 200 buses the colours span the 2nd to the 98th percentile, so that a few extreme prices do
    not flatten all others. The title gives the whole range.

    Args:
        column: of ``net.res_market_bus``: ``"price"``, ``"energy"``, ``"congestion"``, ``"loss"`` or
            ``"price_unconstrained"``.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> _ = pc.clear_market(net)
        >>> pc.plotting.plot_prices(net).get_title("left")
        'Nodal market: 20.00 to 39.98 per MWh'
    """
    check_choice("column", column, _PRICES)
    pricing = require(net, "market", "clear_market").options["pricing"]
    branches = build_grid(net).branches
    canvas, price = Canvas(net, branches), net.res_market_bus[column].astype(float).dropna()
    ax = style.own_axes(ax, style.MAP_INCHES)
    entries = canvas.start(ax, f"{DESIGNS.get(pricing, pricing.capitalize())} market: {style.span(price)} per MWh")
    canvas.lines(ax, branches.public, style.LIGHT, 1.6)
    table = net.res_market_branch
    binding = table[table.shadow_price > 1e-9]
    overloaded = np.unique(canvas.rows(net.get("res_market_overload", table[:0])))
    for rows, label, color in (
        (np.setdiff1d(canvas.rows(binding), overloaded), "limit binds", style.DARK),
        (overloaded, "overloaded", style.RED),
    ):
        if len(rows):
            entries.append(canvas.group(ax, rows, label, color, 5.0, ringed=True))
    names = style.element_labels(net, binding.et, binding.element)
    texts = [f"{name}: shadow price {amount(value)}" for name, value in zip(names, binding.shadow_price, strict=True)]
    canvas.call_out(ax, canvas.middles(canvas.rows(binding)), texts, binding.shadow_price)

    if len(price):
        price = price.iloc[np.argsort((price - price.median()).abs().to_numpy(), kind="stable")]  # extremes on top
        norm, extend = style.colour_range(price.to_numpy())
        points = canvas.at(price.index)
        dots = ax.scatter(points.real, points.imag, canvas.dot_area, price, norm=norm, cmap="viridis", lw=0, zorder=4)
        style.colour_bar(ax, dots, f"{_PRICES[column]} (per MWh)", extend)
    canvas.buses(ax, dots=False)
    style.legend_below(ax, entries, drop_pt=4)
    return ax


def plot_zones(net: pandapowerNet, zones: ZoneOption = None, *, ax: Axes | None = None) -> Axes:
    """Map zones by colour and marker, with the branches between them and the flowgates of ``find_zones``.

    The 40 largest zones carry their label. Colours repeat from the eighth zone on, among neighbours least.

    Args:
        zones: as in ``clear_market``: a column of ``net.bus`` or a mapping from bus to zone. By default the
            zones that ``find_zones`` has found, and without those ``net.bus.zone``.

    Example:
        >>> import pp_congestion as pc
        >>> pc.plotting.plot_zones(pc.networks.clusters118(), "cluster").get_title("left")
        '25 zones'
    """
    grid = build_grid(net)
    zone, names = pd.factorize(read_zones(net, grid, zones).label.where(grid.bus_node >= 0), sort=True)
    canvas, public = Canvas(net, grid.branches), grid.branches.public
    ends = zone[canvas.ends[public]]
    between = (ends[:, 0] != ends[:, 1]) & (ends >= 0).all(axis=1)
    ax = style.own_axes(ax, style.MAP_INCHES)
    entries = canvas.start(ax, counted(len(names), "zone"))
    canvas.lines(ax, public[~between], style.LIGHT, 1.6)
    if between.any():
        entries.append(canvas.group(ax, public[between], "between zones", style.GREY, 1.6, dashed=True))
    if zones is None and len(net.get("res_zone_flowgate", ())):
        gates = np.setdiff1d(canvas.rows(net.res_zone_flowgate), -1)
        entries.append(canvas.group(ax, gates, "flowgate", style.DARK, 5.0, ringed=True))

    sizes = np.bincount(zone[zone >= 0])
    looks = zone_looks(sizes, ends[between])
    for look in pd.unique(looks[style.largest(sizes, len(sizes))]):
        own = (zone >= 0) & (looks[zone] == look)
        points, (marker, color) = canvas.points[own], marker_and_colour(look)
        area = np.maximum(0.8 * canvas.dot_area, 55 / sizes[zone[own]] ** 0.25)  # a small zone must not get lost
        ax.scatter(points.real, points.imag, area, color=color, marker=marker, lw=0, zorder=4)
    labels = [style.literal(f"{name:g}" if isinstance(name, float) else name) for name in names]
    if len(names) <= MAX_LEGEND_ZONES:
        for label, size, (marker, color) in zip(labels, sizes, map(marker_and_colour, looks), strict=True):
            text = f"zone {label}: {counted(size, 'bus', 'buses')}"
            entries.append(Line2D([], [], linestyle="", marker=marker, color=color, label=text))
    if len(names) > len(style.PALETTE):
        for k in style.largest(sizes, _MAX_NAMED_ZONES):
            own = canvas.points[zone == k]
            centre = own[np.abs(own - own.mean()).argmin()]
            tag = ax.annotate(labels[k], (centre.real, centre.imag), (-3, -3), textcoords="offset points", zorder=7)
            tag.set(fontsize=9, fontweight="bold", ha="right", va="top", path_effects=HALO)
    canvas.buses(ax, dots=False)
    style.legend_below(ax, entries, drop_pt=4)
    return ax


def marker_and_colour(look: int) -> tuple[str, str]:
    """What one of ``zone_looks`` stands for."""
    return style.MARKERS[look % len(style.MARKERS)], style.PALETTE[look % len(style.PALETTE)]


def zone_looks(sizes: Ints, borders: Ints) -> Ints:
    """A pair of colour and marker for each zone: the least used, and then the one least like its neighbours."""
    count, colours = len(sizes), len(style.PALETTE)
    if count <= colours:
        return np.arange(count)
    shared = matrix(1.0, borders.ravel(), borders[:, ::-1].ravel(), (count, count))
    looks, uses = np.full(count, -1), np.zeros(colours * len(style.MARKERS))
    for zone in style.largest(sizes, count):
        near = looks[shared.indices[shared.indptr[zone] : shared.indptr[zone + 1]]]
        clashes = np.bincount(near[near >= 0] % colours, minlength=colours)
        looks[zone] = np.lexsort((np.tile(clashes, len(style.MARKERS)), uses))[0]
        uses[looks[zone]] += 1
    return looks
