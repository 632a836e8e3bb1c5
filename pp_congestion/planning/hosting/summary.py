"""The summaries of the hosting studies."""

from dataclasses import dataclass
from typing import Any, ClassVar

from pp_congestion.errors import shorten
from pp_congestion.grid.powerflow import FLOW_FUNCTIONS
from pp_congestion.planning.hosting.connection import WHAT
from pp_congestion.planning.hosting.findings import describe_band, describe_takers
from pp_congestion.planning.hosting.survey import Survey
from pp_congestion.study.summary import Lines, Summary, amount, counted, not_checked


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ConnectionSummary(Summary):
    """What the studies of new connections share.

    Attributes:
        taken_by: who takes up the new power, in words.
        band: with ``voltage_limits``, the voltages allowed, in words.
        n_steps: the steps of the profiles; 0 without any.
        n_left_out: the steps and the outages that have no AC solution even without a new unit.
        broken: the branches and buses whose limit is broken even without a new unit, as ``(et, element)``.
        negligible: the rule for those, in words.
        n_checked: the answers on which pandapower's flow was run.
        confirmed: there are such answers, and it agrees in all of them.
    """

    flow: str
    voltage_limits: bool
    power_factor: float
    q_mode: str
    taken_by: str
    band: str
    n_left_out: tuple[int, int]
    n_steps: int
    n_outages: int
    broken: tuple[tuple[str, int], ...]
    negligible: str
    n_checked: int
    confirmed: bool

    def premise_lines(self) -> Lines:
        """What the answer holds for."""
        steps, outages = (
            f"{count - lost:,} of " * bool(lost) + counted(count, noun)
            for count, lost, noun in zip(
                (self.n_steps, self.n_outages), self.n_left_out, ("step", "outage"), strict=True
            )
        )
        scope = steps if self.n_steps else "this one operating point"
        scope += f", intact and after {outages}" if self.n_outages else ", in the intact grid"
        lines = [("holds for", scope), ("balanced by", self.taken_by)]
        if self.flow == "ac":
            lines.append(("power factor", f"{self.power_factor:g}" + f", {self.q_mode}" * (self.power_factor < 1)))
        if self.band:
            lines.append(("voltage band", self.band))
        if self.broken:
            names = shorten((f"{et} {element}" for et, element in self.broken), 3)
            lines.append(("broken already", f"{names}. {self.negligible}"))
        return lines

    def closing_lines(self, claim: str) -> Lines:
        """pandapower's verdict on the ``claim``, and what was not looked at."""
        function = FLOW_FUNCTIONS[self.flow]
        finding = (
            f"{function} confirms {claim}" if self.confirmed else f"NOT confirmed: {function} does not show {claim}"
        )
        finding = finding if self.n_checked else f"not run by {function}"
        unseen = [text for _, text in not_checked(self.flow)] or ["voltages"] * (not self.voltage_limits)
        unseen.append("short-circuit currents, protection and power quality")
        return [
            *self.worded(finding + ";" * bool(self.reservations and "NOT" not in finding)),
            ("not checked", "; ".join(unseen)),
        ]


def shared_fields(survey: Survey) -> dict[str, Any]:
    """The fields of a ``ConnectionSummary`` that follow from the options and the grid. Call it last, for the notes."""
    period, rules = survey.period, survey.period.rules
    return {name: getattr(rules, name) for name in ("flow", "voltage_limits", "power_factor", "q_mode")} | {
        "taken_by": describe_takers(period),
        "band": describe_band(period) if rules.voltage_limits else "",
        "n_left_out": (int(survey.unsolved.sum()), len(survey.failed)),
        "n_steps": 0 if period.is_snapshot else len(period.series),
        "n_outages": len(period.study.screen.screened),
        "broken": tuple(sorted(survey.broken)),
        "negligible": rules.describe_negligible(),
        "notes": tuple(period.study.notes),
    }


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HostingSummary(ConnectionSummary):
    """What ``find_hosting_capacity`` found.

    Attributes:
        n_buses, n_blocked, n_unlimited, n_dead: the buses asked about, and those with 0, inf and NaN MW.
        min_p_mw, median_p_mw, max_p_mw: over the buses with a finite capacity.
        curtailment: the share of its energy that a unit of that size loses at most.
        bottlenecks: up to three limits as ``(et, element, the buses that it stops)``.
    """

    title: ClassVar[str] = "Hosting capacity"
    et: str
    has_shape: bool
    curtailment: float
    n_buses: int
    n_blocked: int
    n_unlimited: int
    n_dead: int
    min_p_mw: float
    median_p_mw: float
    max_p_mw: float
    bottlenecks: tuple[tuple[str, int, int], ...]

    def lines(self) -> Lines:
        how = ", of the given shape" if self.has_shape else ", at a constant output" * bool(self.n_steps)
        if self.curtailment:
            how += f", with up to {100 * self.curtailment:g} % of its energy curtailed"
        finite, size = self.n_buses - self.n_unlimited - self.n_dead, amount(self.max_p_mw, "MW")
        if self.min_p_mw < self.max_p_mw:
            size = f"{amount(self.min_p_mw)} to {size}, median {amount(self.median_p_mw)}"
        parts = [f"{size} at {counted(finite, 'bus', 'buses')}"] * bool(finite)
        counts = {"none": self.n_blocked, "no limit": self.n_unlimited, "no supply": self.n_dead}
        parts += [f"{what} at {count:,}" for what, count in counts.items() if count]
        lines = [("new unit", WHAT[self.et] + how), ("capacity", "; ".join(parts))]
        if self.n_buses > 1:
            lines.append(("each bus alone", "the capacities do not add up; fit_applications finds what fits together"))
        if self.bottlenecks:
            stops = (f"{et} {element} ({counted(n, 'bus', 'buses')})" for et, element, n in self.bottlenecks)
            lines.append(("stopped by", ", ".join(stops)))
        claim = f"at {counted(self.n_checked, 'bus', 'buses')} that the capacity holds and 1 % more does not"
        return [*lines, *self.premise_lines(), *self.closing_lines(claim)]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ApplicationSummary(ConnectionSummary):
    """What ``fit_applications`` found.

    Attributes:
        requested_mw, p_mw: the sums of what is applied for and of what fits together.
        n_whole, n_cut, n_refused: the applications that fit in full, in part and not at all.
    """

    title: ClassVar[str] = "Applications"
    rule: str
    requested_mw: float
    p_mw: float
    n_whole: int
    n_cut: int
    n_refused: int

    def lines(self) -> Lines:
        lines = [
            ("fit together", f"{amount(self.p_mw)} of {amount(self.requested_mw, 'MW')}, by the rule {self.rule!r}"),
            ("applications", f"{self.n_whole:,} in full, {self.n_cut:,} in part, {self.n_refused:,} not at all"),
        ]
        claim = f"in {counted(self.n_checked, 'critical state')} that they hold together"
        return [*lines, *self.premise_lines(), *self.closing_lines(claim)]
