"""The candidates for a reinforcement on a map, and their savings beside their costs."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from pandapower import pandapowerNet

from pp_congestion.arrays import Complexes
from pp_congestion.errors import check_count
from pp_congestion.grid.build import build_grid
from pp_congestion.planning.reinforcement.table import read_candidates
from pp_congestion.plotting import style
from pp_congestion.plotting.breakdown import chart_height
from pp_congestion.plotting.canvas import Canvas, halfway
from pp_congestion.study.records import require
from pp_congestion.study.summary import amount, counted

VERDICTS = {
    "does not pay alone": (style.GREY, "o", 3.0, 10),
    "pays alone, not chosen": (style.BLUE, "s", 4.0, 12),
    "negative saving": (style.RED, "v", 5.0, 14),
    "chosen": (style.GREEN, "D", 6.0, 7),
}
"""The colour, marker, width and marker size of each kind. Later ones lie on top, and let an alternative show behind."""
_MAX_NAME = 38


def plot_reinforcements(net: pandapowerNet, *, ax: Axes | None = None) -> Axes:
    """Map the candidates of ``rank_reinforcements``: those chosen, those that pay alone, and those that do harm.

    Every element that a measure changes is marked, and a branch that is out of service so far is dashed. Labels name
    the three chosen measures that add most, and the one with the most negative saving.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.create_reinforcement(net, "line", 5, {"max_p_mw": 130.0}, annual_cost=2e6)
        >>> _ = pc.rank_reinforcements(net, {("load", "scaling"): pd.DataFrame({0: [1.0, 0.9]})})
        >>> pc.plotting.plot_reinforcements(net).get_title("left").splitlines()[0]
        'Reinforcements: 1 of 1 candidate chosen'
    """
    table, canvas = read_ranking(net), Canvas(net, build_grid(net).branches)
    ax = style.own_axes(ax, style.MAP_INCHES)
    entries = canvas.start(ax, ranking_title(net))
    canvas.lines(ax, canvas.branches.public, style.LIGHT, 1.6)
    for verdict, (color, marker, width, size) in VERDICTS.items():
        if not (keys := changed_elements(table[table.verdict == verdict])):
            continue
        for is_planned, dash in ((False, "-"), (True, (0, (2, 1)))):
            paths = [canvas.path_of(*key) for key in keys if is_planned_element(net, *key) == is_planned]
            canvas.draw_paths(ax, [path for path in paths if len(path) > 1], color, width, linestyle=dash)
        points = _points(canvas, keys)
        look: dict[str, Any] = {"marker": marker, "color": color, "markeredgecolor": "white", "label": verdict}
        ax.plot(points.real, points.imag, linestyle="", markersize=size, zorder=5, **look)
        entries.insert(0, Line2D([], [], markersize=9, linewidth=2.5, **look))
    canvas.buses(ax)
    _label(ax, canvas, table)
    style.legend_below(ax, entries, drop_pt=4)
    return ax


def read_ranking(net: pandapowerNet) -> pd.DataFrame:
    """``res_reinforcement`` with a ``verdict``, the ``elements`` changed, and the savings a year.

    ``alone`` is that of the measure by itself, and ``together`` what it adds to the other chosen ones.
    """
    require(net, "reinforcement", "rank_reinforcements")
    table, candidates = net.res_reinforcement, read_candidates(net)
    elements = [list(dict.fromkeys(cell[:2] for cell in measure.given)) for measure in candidates.measures]
    kinds = [table.chosen.astype(bool), table.saving < -0.005, table.net_benefit > 0, np.ones(len(table), bool)]
    return table.assign(
        name=table["name"].astype(str),
        chosen=kinds[0],
        verdict=np.select(kinds, list(VERDICTS)[::-1], ""),
        elements=pd.Series(elements, candidates.label),
        alone=table.net_benefit + table.annual_cost,
        together=table.added_benefit.astype(float) + table.annual_cost,
    )


def ranking_title(net: pandapowerNet) -> str:
    """How many are chosen, and what they gain as a set."""
    table = net.res_reinforcement
    count, gain = int(table.chosen.sum()), amount(net.res_reinforcement_set.net_benefit.iloc[0])
    title = f"Reinforcements: {count or 'none'} of {counted(len(table), 'candidate')} chosen"
    return title + f"\nnet benefit of the set: {gain} a year" * bool(count)


def changed_elements(table: pd.DataFrame) -> list[tuple[str, int]]:
    """What these rows of a ranking change, each once."""
    return list(dict.fromkeys(key for keys in table.elements for key in keys))


def is_planned_element(net: pandapowerNet, et: str, element: int) -> bool:
    """Whether it is out of service so far."""
    return "in_service" in net[et] and not net[et].in_service.at[element]


def _points(canvas: Canvas, keys: list[tuple[str, int]]) -> Complexes:
    return np.array([halfway(canvas.path_of(*key)) for key in keys], complex)


def _label(ax: Axes, canvas: Canvas, table: pd.DataFrame) -> None:
    chosen = table[table.chosen].sort_values("added_benefit", ascending=False, kind="stable").head(3)
    harmful = table[table.verdict == "negative saving"].nsmallest(1, "saving")
    shown = pd.concat([chosen, harmful])
    texts = [style.literal(row.name, _MAX_NAME) + ": negative saving" * (not row.chosen) for row in shown.itertuples()]
    points = _points(canvas, [keys[0] for keys in shown.elements])
    canvas.call_out(ax, points, texts, np.zeros(len(shown)), most=len(shown))


def plot_reinforcement_benefits(net: pandapowerNet, *, max_rows: int = 12, ax: Axes | None = None) -> Axes:
    """Bars of what each candidate of ``rank_reinforcements`` saves a year, and a mark at its annual cost.

    One bar is the saving of the measure alone. The other is what it adds to the other chosen measures, and is missing
    where that set was not run. A measure pays where its bar passes the mark, and does harm where it goes to the left.

    Args:
        max_rows: the most candidates to show: the chosen ones, the one that does most harm, then by net benefit.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.create_reinforcement(net, "line", 5, {"max_p_mw": 130.0}, annual_cost=2e6, name="new conductors")
        >>> _ = pc.rank_reinforcements(net, {("load", "scaling"): pd.DataFrame({0: [1.0, 0.9]})})
        >>> pc.plotting.plot_reinforcement_benefits(net).get_yticklabels()[0].get_text()
        'new conductors (chosen)'
    """
    check_count("max_rows", max_rows)
    whole = read_ranking(net)
    whole = whole.assign(worst=(whole.verdict == "negative saving") & (whole.saving == whole.saving.min()))
    table = whole.sort_values(["chosen", "worst", "net_benefit"], ascending=False).head(max_rows)
    table = table.sort_values(["chosen", "net_benefit"], ascending=False)
    ax, place = style.own_axes(ax, (9.0, chart_height(len(table)) + 0.12 * len(table) + 0.6)), np.arange(len(table))
    known = table.together.notna().to_numpy()
    entries: list[Any] = [ax.barh(place - 0.19, table.alone, 0.38, color=style.SKY, label="saving alone")]
    if known.any():
        label = "saving added to the other chosen ones"
        entries.append(ax.barh(place[known] + 0.19, table.together[known], 0.38, color=style.BLUE, label=label))
    look: dict[str, Any] = {"markersize": 19, "markeredgewidth": 2.2, "color": style.DARK, "label": "annual cost"}
    entries += ax.plot(table.annual_cost, place, "|", **look)
    for row, cost in zip(place[~known], table.annual_cost[~known], strict=True):
        ax.annotate("not run", (cost, row + 0.21), (4, 0), textcoords="offset points", va="center", fontsize=7)
    names = [style.literal(row.name, _MAX_NAME) + " (chosen)" * row.chosen for row in table.itertuples()]
    ax.set_yticks(place, names, fontsize=9)
    for tick, is_chosen in zip(ax.get_yticklabels(), table.chosen, strict=True):
        tick.set_fontweight("bold" if is_chosen else "normal")
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.locator_params(axis="x", nbins=4)
    style.legend_below(ax, entries, columns=3)
    rest = f"; {len(whole) - len(table):,} not shown" * (len(whole) > len(table))
    return style.finish_chart(
        ax, ranking_title(net).replace(" chosen", f" chosen{rest}"), "money a year", "", values="x"
    )
