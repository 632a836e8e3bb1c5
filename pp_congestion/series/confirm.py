"""Have pandapower's flow confirm the sampled steps, with the very set points that the run found."""

from contextlib import suppress

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.errors import ConvergenceError, shorten
from pp_congestion.grid.powerflow import FLOW_FUNCTIONS, run_flow
from pp_congestion.grid.setpoints import SetPoints, moved_copy
from pp_congestion.profiles.model import Profiles
from pp_congestion.redispatch.options import MW_PER_PU
from pp_congestion.redispatch.run import redispatch
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.sensitivity.screen import PairFlows, tolerance_mw
from pp_congestion.series.job import QuietStudy, SeriesModel
from pp_congestion.series.ledger import REDISPATCHED, Arrays, Ledger
from pp_congestion.series.market import clear_steps, with_schedule
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.check import DC_REPLAYS, Check


def confirm_samples(model: SeriesModel, profiles: Profiles, total: Arrays) -> None:
    """Mark the samples as checked and, where pandapower agrees, as confirmed."""
    job = model.job
    for row, position in enumerate(total["sample.position"].tolist()):
        sample = {
            key.removeprefix("sample."): values[row] for key, values in total.items() if key.startswith("sample.")
        }
        step = profiles[position : position + 1]
        net = (with_schedule(model, step, sample["schedule"]) if job.pricing else step).net_at(job.net, 0)
        points = SetPoints(model.movers.et, model.movers.element, sample["set_points"])
        try:
            left_mw = (_replay_ac if job.options.is_ac else replay_dc)(model, net, points, sample)
        except ConvergenceError:
            left_mw = np.nan
        agrees = bool(np.isclose(left_mw, total["step.overload_mw"][position], rtol=1e-4, atol=1e-4))
        total["step.checked"][position], total["step.confirmed"][position] = True, agrees
        total["step.secure"][position] &= agrees
    wrong = total["sample.position"][~total["step.confirmed"][total["sample.position"]]]
    if len(wrong):
        function = FLOW_FUNCTIONS[job.options.flow]
        text = f"{function} does not show the predicted flows at step {shorten(profiles.steps[wrong], 4)}."
        model.study.note(text, warning=True)


def replay_dc(model: SeriesModel, net: pandapowerNet, points: SetPoints, sample: Arrays) -> float:
    """The overload that pandapower's flow shows; NaN if its flows are not those of the sample."""
    check = Check(net, model.study.screen, points)
    check.confirm(sample["flow_mw"], Pairs(sample["outages"], sample["outages"]))
    return float(check.overloads().overload_mw.sum()) if check.confirmed else np.nan


def _replay_ac(model: SeriesModel, net: pandapowerNet, points: SetPoints, sample: Arrays) -> float:
    options = model.job.options
    if len(model.study.screen.screened):
        check = QuietStudy(net, model.job).check(points)
        assert isinstance(check, AcCheck)
        check.replay_worst(min(options.max_ac_outages, DC_REPLAYS), sample["outages"])
        flow, left_mw = check.intact, check.overloads().overload_mw.sum()
    else:
        flow = run_flow(moved_copy(net, points), model.study.grid, "ac", run_control=options.run_control)
        left_mw = PairFlows.above(flow.load_mw, flow.limit_mw(), tolerance_mw(flow.limit_mw())).overload_mw.sum()
    same = np.allclose(flow.p_mw, sample["flow_mw"], rtol=0, atol=1e-4 * np.abs(flow.p_mw).max(initial=0) + 1e-6)
    return float(left_mw) if same and np.allclose(flow.bus_vm_pu, sample["vm_pu"], 0, 1e-5, equal_nan=True) else np.nan


def explain_worst_step(model: SeriesModel, profiles: Profiles, total: Arrays) -> None:
    """Note why overloads stay under soft limits, in the step that keeps the most."""
    left_mw = np.where(total["step.status"] == REDISPATCHED, total["step.overload_mw"], 0.0)
    left_mw += MW_PER_PU * total["step.violation_pu"] * (total["step.status"] == REDISPATCHED)
    options = model.job.options
    if (options.overload_price is None and options.voltage_price is None) or not left_mw.any():
        return
    position = int(left_mw.argmax())
    step = profiles[position : position + 1]
    if len(model.coupling):
        text = (
            f"The most overload stays in step {step.steps[0]}. Ramps or the energy of storage may be among the causes."
        )
        model.study.note(text)
        return
    step = step if model.job.pricing is None else clear_steps(model, step, Ledger(model, 1))
    study = QuietStudy(step.net_at(model.job.net, 0), model.job)
    with suppress(ConvergenceError):
        causes = " ".join(redispatch(study, model.job.options)[0].causes.values())
        model.study.note(f"The most overload stays in step {profiles.steps[position]}. {causes}".rstrip())
