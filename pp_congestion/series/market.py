"""Clear a market at every step of a block. Its dispatch becomes the profile of ``p_mw``."""

import numpy as np

from pp_congestion.arrays import Floats
from pp_congestion.errors import CongestionError
from pp_congestion.market.clearing import Clearing, clear_nodal, clear_unconstrained
from pp_congestion.market.formulation import Market
from pp_congestion.market.zonal import clear_zonal, read_zones
from pp_congestion.profiles.model import Profile, Profiles
from pp_congestion.series.job import Job, SeriesModel
from pp_congestion.series.states import dc_states, unit_states
from pp_congestion.study.context import Study

_TRADED = ("gen", "sgen", "load", "storage", "dcline")


def clear_steps(model: SeriesModel, profiles: Profiles) -> tuple[Profiles, Floats, dict[int, CongestionError]]:
    """The profiles as ``apply_market`` would leave each step, each market's cost, and why some have none."""
    job, net, units = model.job, model.job.net, model.study.grid.units
    p_mw = {et: profiles.read(net, et, "p_mw").copy() for et in _TRADED if len(net[et])}
    cost, errors = np.full(len(profiles), np.nan), {}
    states = unit_states(net, units, profiles)
    flow_mw, schedule_mw = dc_states(model.study.model, states.p_mw)
    for step in range(len(profiles)):
        try:
            if model.grid_keys:
                study = model.fresh_study(profiles, step)
            else:
                profiles.write(model.study.net, step, model.price_keys)
                study = model.study_at(states.at(units, step), flow_mw[step], schedule_mw[step])
            clearing = _clear(job, study)
        except CongestionError as error:
            errors[step] = error
            continue
        cost[step], points = clearing.cost, clearing.market.set_points(clearing.p_mw)
        for et, values in p_mw.items():
            own = (points.et == et) & ~np.isnan(points.value)
            values[step, net[et].index.get_indexer(points.element[own])] = points.value[own]
    traded = {(et, "p_mw"): Profile(np.arange(len(net[et])), values) for et, values in p_mw.items()}
    return Profiles(profiles.steps, profiles.columns | traded), cost, errors


def _clear(job: Job, study: Study) -> Clearing:
    market, overload_price = Market(study), job.options.overload_price
    if job.pricing == "uniform":
        return clear_unconstrained(market)
    if job.pricing == "nodal":
        return clear_nodal(market, overload_price=overload_price)
    return clear_zonal(market, read_zones(study.net, study.grid, job.zones).of_node, overload_price=overload_price)
