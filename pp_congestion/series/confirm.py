"""Have pandapower's flow confirm the sampled steps, with the very set points that the run found."""

import numpy as np

from pp_congestion.congestion import check_schedule
from pp_congestion.errors import ConvergenceError, shorten
from pp_congestion.grid.setpoints import SetPoints
from pp_congestion.profiles.model import Profiles
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.ledger import Arrays
from pp_congestion.series.market import clear_steps
from pp_congestion.study.check import Check


def confirm_samples(model: SeriesModel, profiles: Profiles, total: Arrays) -> None:
    """Mark the samples as checked and, where pandapower agrees, as confirmed. In AC they are the quiet steps."""
    job = model.job
    for row, position in enumerate(total["sample.position"].tolist()):
        step = profiles[position : position + 1]
        if job.pricing is not None:
            step = clear_steps(model, step)[0]
        if job.options.flow == "ac":
            agrees = _secure_in_ac(model, step)
        else:
            points = SetPoints(model.movers.et, model.movers.element, total["sample.set_points"][row])
            check, outages = Check(step.net_at(job.net, 0), model.study.screen, points), total["sample.outages"][row]
            check.confirm(total["sample.flow_mw"][row], Pairs(outages, outages))
            left_mw, expected_mw = check.overloads().overload_mw.sum(), total["step.overload_mw"][position]
            agrees = check.confirmed and bool(np.isclose(left_mw, expected_mw, rtol=1e-4, atol=1e-4))
        total["step.checked"][position], total["step.confirmed"][position] = True, agrees
        total["step.secure"][position] &= agrees
    wrong = total["sample.position"][~total["step.confirmed"][total["sample.position"]]]
    if len(wrong):
        text = f"rundcpp does not show the predicted flows at step {shorten(profiles.steps[wrong], 4)}."
        if job.options.flow == "ac":
            text = (
                f"runpp finds an overload, or no solution, at step {shorten(profiles.steps[wrong], 4)}, which in DC is"
                " far from every limit. Other steps may be missed too: raise ac_margin_percent."
            )
        model.study.note(text, warning=True)


def _secure_in_ac(model: SeriesModel, step: Profiles) -> bool:
    try:
        check = check_schedule(model.fresh_study(step, 0), "ac", model.job.options.max_ac_outages)
    except ConvergenceError:
        return False
    return not len(check.overloads()) and not check.failed
