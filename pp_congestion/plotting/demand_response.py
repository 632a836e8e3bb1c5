"""Charts of what a resource has delivered, and of the cost over the scenarios."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from pandapower import pandapowerNet

from pp_congestion.demand_response.model import ResponseModel
from pp_congestion.demand_response.planner import STUDY
from pp_congestion.errors import InputError, check_count
from pp_congestion.plotting import style
from pp_congestion.study.records import require
from pp_congestion.study.summary import counted

_MAX_STEPPED = 400


def plot_response_history(model: ResponseModel, *, ax: Axes | None = None) -> Axes:
    """The MW that a resource delivered, and the states to which ``fit_response_model`` has assigned them.

    The right axis gives each state's probability.

    Example:
        >>> import pp_congestion as pc
        >>> model = pc.fit_response_model([0.1, 0.0, 1.9, 2.0, 1.1], 2.0, states=3)
        >>> pc.plotting.plot_response_history(model).get_title("left")
        'Demand response: 50.0 % of a call is delivered on average'
    """
    if not isinstance(model, ResponseModel):
        raise InputError(f"model must be what fit_response_model returns, not {type(model).__name__}")
    history, states = model.history, model.table
    by_time = isinstance(history.index, pd.DatetimeIndex)
    x = history.index.tz_localize(None).to_numpy() if by_time else np.arange(len(history))
    ax = style.own_axes(ax)
    if len(history) <= _MAX_STEPPED:
        ax.step(x, history.state_mw, where="mid", color=style.ORANGE, linewidth=1.2, label="state")
    else:
        ax.plot(x, history.state_mw, "_", color=style.ORANGE, markersize=3, label="state", zorder=3)
    size = float(np.clip(50 / len(history) ** 0.5, 1.5, 5))
    ax.plot(x, history.delivered_mw, "o", color=style.BLUE, markersize=size, markeredgewidth=0, label="delivered")
    if by_time:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator := AutoDateLocator()))
        ax.xaxis.set_major_locator(locator)
    ax.update_datalim([(ax.dataLim.x0, 0), (ax.dataLim.x0, states.p_mw.max())])
    ax.autoscale_view()
    if len(states) <= 12:
        right = ax.secondary_yaxis("right")
        right.set_ticks(states.p_mw, [f"{probability:.3f}" for probability in states.probability])
        right.set_ylabel("probability of the state")
    style.legend_below(ax)
    title = f"Demand response: {100 * model.expected_share:.1f} % of a call is delivered on average"
    return style.finish_chart(ax, title, "time" if by_time else "observation", "reduction of the load (MW)")


def plot_cost_distribution(net: pandapowerNet, *, bins: int = 30, ax: Axes | None = None) -> Axes:
    """The probability of each cost per hour in ``run_stochastic_redispatch``, with and without shedding.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.tabandeh24()
        >>> _ = pc.run_stochastic_redispatch(net, max_scenarios=25)
        >>> pc.plotting.plot_cost_distribution(net).get_title("left")
        'Cost over 25 scenarios'
    """
    check_count("bins", bins)
    require(net, STUDY, "run_stochastic_redispatch")
    table = net.res_stochastic_scenario
    cost, percent, shed = table.cost.to_numpy(float), 100 * table.probability.to_numpy(float), table.shed_mw > 1e-6
    edges = np.histogram_bin_edges(cost.round(4), bins)
    ax, bottom = style.own_axes(ax), np.zeros(bins)
    for chosen, label, color in ((~shed, "no load shed", style.BLUE), (shed, "load shed", style.ORANGE)):
        if chosen.any():
            height = np.histogram(cost[chosen].round(4), edges, weights=percent[chosen])[0]
            label = f"{label}: {height.sum():.3g} %"
            ax.bar(edges[:-1], height, np.diff(edges), bottom, align="edge", color=color, ec="white", label=label)
            bottom = bottom + height
    expected = float(percent @ cost / 100)
    ax.axvline(expected, color=style.DARK, label=f"expected: {expected:,.0f}")
    ax.axvline(cost.max(), color=style.DARK, linestyle=":", label=f"worst: {cost.max():,.0f}")
    ax.set_ylim(0, 1.05 * bottom.max())
    ax.xaxis.set_major_formatter(style.thousands())
    style.legend_below(ax)
    return style.finish_chart(ax, f"Cost over {counted(len(table), 'scenario')}", "cost (per hour)", "probability (%)")
