"""Have pandapower's flow confirm the sampled steps, with the very set points that the run found."""

from contextlib import suppress

import numpy as np

from pp_congestion.congestion import check_schedule
from pp_congestion.errors import ConvergenceError, shorten
from pp_congestion.grid.setpoints import SetPoints
from pp_congestion.profiles.model import Profiles
from pp_congestion.redispatch.run import redispatch
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.series.job import QuietStudy, SeriesModel
from pp_congestion.series.ledger import REDISPATCHED, Arrays, worst_of
from pp_congestion.series.market import clear_steps
from pp_congestion.study.check import Check
from pp_congestion.study.reservations import Doubt, Worst


def confirm_samples(model: SeriesModel, profiles: Profiles, total: Arrays) -> None:
    """Mark the samples as checked and, where pandapower agrees, as confirmed. In AC they are the quiet steps."""
    job = model.job
    for row, position in enumerate(total["sample.position"].tolist()):
        step = _scheduled(model, profiles, position)
        if job.options.flow == "ac":
            agrees = _secure_in_ac(model, step, total, position)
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


def explain_worst_step(model: SeriesModel, profiles: Profiles, total: Arrays) -> None:
    """Note why overloads stay under soft limits, in the step that keeps the most."""
    left_mw = np.where(total["step.status"] == REDISPATCHED, total["step.overload_mw"], 0.0)
    if model.job.options.overload_price is None or not left_mw.any():
        return
    position = int(left_mw.argmax())
    study = QuietStudy(_scheduled(model, profiles, position).net_at(model.job.net, 0), model.job.outages)
    with suppress(ConvergenceError):
        causes = " ".join(redispatch(study, model.job.options)[0].causes.values())
        model.study.note(f"The most overload stays in step {profiles.steps[position]}. {causes}".rstrip())


def _scheduled(model: SeriesModel, profiles: Profiles, position: int) -> Profiles:
    """The one step as the redispatch finds it, which is after its market."""
    step = profiles[position : position + 1]
    return step if model.job.pricing is None else clear_steps(model, step)[0]


def _secure_in_ac(model: SeriesModel, step: Profiles, total: Arrays, position: int) -> bool:
    """Run a step that was judged in DC in AC, and add the reservations that only AC can have."""
    study = model.fresh_study(step, 0)
    try:
        check = check_schedule(study, "ac", model.job.options.max_ac_outages)
    except ConvergenceError:
        doubts, secure = {"unverified": Doubt(np.ones(1), lambda _: "runpp did not converge.")}, False
    else:
        doubts = {k: d for k, d in study.doubts(study.points(check), check).items() if k in ("voltage", "unverified")}
        secure = not len(check.overloads()) and not check.failed
    found = Worst.of(doubts)
    total["step.doubts"][position] = np.maximum(total["step.doubts"][position], found.size)
    total["worst.size"], total["worst.sentence"] = worst_of(total).or_worse(found)
    return secure
