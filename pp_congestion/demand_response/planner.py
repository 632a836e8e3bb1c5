"""What the stochastic studies share: their options, the net read once, and the reason why a case has no plan."""

from collections.abc import Callable
from dataclasses import dataclass, fields

from pp_congestion.arrays import Floats, Ints
from pp_congestion.demand_response.decomposition import Plan, decide
from pp_congestion.demand_response.outcomes import Outcomes
from pp_congestion.demand_response.recourse import Formulation, Recourse
from pp_congestion.demand_response.resources import MODELS, RESOURCES, read_resources
from pp_congestion.demand_response.scenarios import choose_scenarios
from pp_congestion.errors import check_number
from pp_congestion.optimize.engine import Infeasible
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.redispatch.offers import PRICE_INPUTS
from pp_congestion.redispatch.options import check_price_rule
from pp_congestion.study.context import Study, check_overload_price
from pp_congestion.study.records import Record

STUDY = "stochastic_redispatch"
INPUTS = (*PRICE_INPUTS, RESOURCES, MODELS)
TAIL_PROBABILITY = 0.05


@dataclass(frozen=True, kw_only=True)
class Options:
    """See ``run_stochastic_redispatch``."""

    max_scenarios: int | None
    samples: int | None
    seed: int
    shed_price: float | None
    overload_price: float | None
    tail_probability: float
    price_rule: str | None = None
    move_price: float | None = None

    def __post_init__(self) -> None:
        check_price_rule(self.price_rule, self.move_price)
        if self.shed_price is not None:
            check_number("shed_price", self.shed_price)
        check_overload_price(self.overload_price)
        check_number("tail_probability", self.tail_probability, least=1e-9, most=1)

    @classmethod
    def from_record(cls, record: Record) -> "Options":
        """The options behind stored results."""
        return cls(**{field.name: record.options[field.name] for field in fields(cls) if field.name in record.options})


class Planner:
    """A net's resources, scenarios and second stage."""

    def __init__(self, study: Study, options: Options, *, fresh: bool = False) -> None:
        self.study, self.options, self.resources = study, options, read_resources(study)
        self.scenarios = choose_scenarios(
            self.resources.states, options.max_scenarios, options.samples, options.seed, fresh=fresh
        )
        if self.scenarios.selection == "likeliest":
            study.note("The likeliest scenarios are a biased choice; all of them, or samples, are not.")
        self.before = study.check()
        self.form = Formulation(
            study,
            self.resources,
            options.shed_price,
            congested=len(self.before.overloads()) > 0,
            price_rule=options.price_rule,
            move_price=options.move_price,
        )
        self.recourse = Recourse(self.form, options.overload_price)

    def plan(self, enrolled_mw: Floats) -> Plan:
        """The optimal plan, or an InfeasibleError with the overloads that stay in the worst scenario."""
        plan = decide(self.recourse, self.scenarios, enrolled_mw)
        if plan is not None:
            return plan
        limits = FlowLimits(self.study.screen, self.form.effect)
        least = decide(Recourse(self.form, 1.0, free=True), self.scenarios, enrolled_mw)
        if least is None:
            raise self.study.diagnose(Infeasible(None), self.form.problem, limits, what="stochastic redispatch")
        outcomes = Outcomes(self.form, self.scenarios, least.reactions)
        overload_mw = outcomes.scenario_table.overload_mw.to_numpy()
        worst, chance = int(overload_mw.argmax()), self.scenarios.probability @ (overload_mw > 1e-7)
        advice = f"That is in the worst scenario; overloads stay with a probability of {100 * chance:.3g} %."
        leeway = outcomes.leeway(worst)
        raise self.study.diagnose(
            Infeasible(leeway.x), leeway.problem, limits, what="stochastic redispatch", advice=advice
        )


def coalition_cost(study: Study, record: Record, players: Ints) -> Callable[[int], float]:
    """The expected cost when, of the branches ``players``, only those in a bit mask have a limit."""
    planner = Planner(study, Options.from_record(record))

    def cost(coalition: int) -> float:
        outside = players[[not coalition >> k & 1 for k in range(len(players))]]
        planner.recourse = Recourse(planner.form, planner.options.overload_price, unlimited=outside)
        plan = planner.plan(planner.resources.enrolled_mw)
        return Outcomes(planner.form, planner.scenarios, plan.reactions).figures(1.0)["cost"]

    return cost
