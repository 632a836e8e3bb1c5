"""Check a net's data, and list the findings."""

import warnings
from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby
from typing import ClassVar

import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.check.asymmetric import asymmetric_findings
from pp_congestion.check.branches import branch_findings
from pp_congestion.check.finding import KINDS, Finding
from pp_congestion.check.prices import price_findings
from pp_congestion.check.refusals import Refusals
from pp_congestion.check.saving import saving_findings
from pp_congestion.check.schedule import schedule_findings
from pp_congestion.check.slacks import note_shared_islands, slack_findings
from pp_congestion.errors import CongestionWarning
from pp_congestion.grid.checks import check_ac_data, require_net
from pp_congestion.grid.columns import flags
from pp_congestion.market.formulation import Market
from pp_congestion.redispatch.offers import PRICE_INPUTS
from pp_congestion.study import records
from pp_congestion.study.context import Study
from pp_congestion.study.fixes import with_fix
from pp_congestion.study.summary import Lines, Summary, counted

_NAMED = 3
_OF_THE_SCHEDULE = ("imbalance", "slack_range", "out_of_range")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NetCheck(Summary):
    """What ``check_net`` found.

    Attributes:
        n_findings: the rows of ``net.res_check``.
        counts: ``{kind: its rows}``.
        fixes: ``{kind: Python}``: the fixes as printed, a line each. Some hold an example for a value of yours.
    """

    title: ClassVar[str] = "Check of the data"
    n_findings: int
    counts: dict[str, int]
    fixes: dict[str, str]
    _kinds: Lines = field(repr=False)

    def lines(self) -> Lines:
        counts = ", ".join(self.counts)
        return [("findings", f"{self.n_findings:,} ({counts}); see net.res_check" if counts else "none"), *self._kinds]


def check_net(net: pandapowerNet) -> NetCheck:
    """List what in the net's data makes answers doubtful or stops a study, each with Python that mends it.

    It writes ``net.res_check``, one row for each element and finding: ``kind``, ``et``, ``element`` and a
    ``message`` that ends in a fix. Powers are actual MW in the element's own sign, and flows are those of DC at
    the schedule. No input changes. A printed fix may select its elements through ``net.res_check``, so paste it
    before you check again.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> net.trafo.loc[0, ["sn_mva", "max_loading_percent"]] = 99.999, 100.0
        >>> check = pc.check_net(net)
        >>> check.counts["placeholder_low"]
        1
        >>> exec(check.fixes["placeholder_low"])
        >>> "placeholder_low" in pc.check_net(net).counts
        False
    """
    require_net(net)
    with warnings.catch_warnings():  # what the studies would warn of becomes a finding
        warnings.simplefilter("ignore", CongestionWarning)
        findings, notes = _find(net)
    findings.sort(key=lambda finding: list(KINDS).index(finding.kind))
    by_kind = {kind: list(group) for kind, group in groupby(findings, lambda finding: finding.kind)}
    table = _table(findings)
    summary = NetCheck(
        n_findings=len(table),
        counts=dict(Counter(table.kind)),
        fixes={kind: "\n".join(_fixes(group)) for kind, group in by_kind.items()},
        _kinds=[line for group in by_kind.values() for line in _describe(group)],
        notes=tuple(notes),
    )
    records.store(net, "check", summary, {"res_check": table}, also_read=PRICE_INPUTS)
    return summary


def _find(net: pandapowerNet) -> tuple[list[Finding], list[str]]:
    refusals = Refusals(net)
    study = refusals.attempt("every study", Study)
    if study is None:
        return refusals.findings, ["No flow could be solved, so more may be found once the refused data are mended."]
    findings = [*branch_findings(study), *schedule_findings(study.net, study.grid), *slack_findings(study)]
    findings += [*asymmetric_findings(study.net, study.grid), *saving_findings(net)]
    note_shared_islands(study)
    notes = list(study.notes)
    if count := int(flags(net, "controller", "in_service").sum()):
        notes.append(f"The net has {counted(count, 'controller')}, which only AC studies with run_control=True run.")
    if isinstance(net.get("profiles"), dict) and any(finding.kind in _OF_THE_SCHEDULE for finding in findings):
        notes.append(
            "The net has profiles. What was checked is the schedule in its tables, which need be no real hour."
        )

    def again(work: pandapowerNet) -> Study:
        return study if work is study.net else Study(work)

    refusals.attempt("studies in AC", check_ac_data)
    priced = refusals.attempt("a redispatch", lambda work: price_findings(again(work)))
    refusals.attempt("a market", lambda work: Market(again(work)))
    on_prices, price_notes = priced or ([], ["Bids and prices can be checked once the refused data are mended."])
    return [*refusals.findings, *findings, *on_prices], notes + price_notes


def _table(findings: list[Finding]) -> pd.DataFrame:
    rows = []
    for finding in findings:
        kind = KINDS[finding.kind]
        for element, detail in zip(finding.elements.tolist() or [None], finding.details, strict=True):
            fix = with_fix(finding.lead, finding.fix(element)) if finding.template else ""
            what = f"{_name(finding.et, element)}, {kind.what}{f' ({detail})' if detail else ''}."
            rows.append((finding.kind, finding.et, element, " ".join(filter(None, (what, kind.why, fix)))))
    return pd.DataFrame(rows, columns=["kind", "et", "element", "message"]).astype({"element": "Int64"})


def _name(et: str, element: int | None) -> str:
    return "the net" if element is None else f"{et} {element}"


def _fixes(findings: list[Finding]) -> dict[str, str]:
    """Each distinct fix, with the words that lead to it."""
    return {finding.fix(): finding.lead for finding in findings if finding.template}


def _describe(findings: list[Finding]) -> Lines:
    """The lines for one kind: how many, the weightiest few, why it matters, and the fixes."""
    kind = findings[0].kind
    if kind == "refused" and len(findings) > 1:  # each has a reason of its own
        return [line for finding in findings for line in _describe([finding])]
    counts: Counter[str] = Counter()
    named = []
    for finding in findings:
        counts[finding.et] += len(finding.details)
        elements = finding.elements[: _NAMED if len(findings) == 1 else 2].tolist() or [None]
        for detail, same in groupby(zip(elements, finding.details, strict=False), lambda pair: pair[1]):
            named.append(
                ", ".join(_name(finding.et, element) for element, _ in same) + (f" ({detail})" if detail else "")
            )
        counts[""] += len(elements)
    more = -counts.pop("") + counts.total()
    how_many = ", ".join(
        counted(count, et, f"{et}es" if et in ("bus", "switch") else None) for et, count in counts.items()
    )
    listed = ", ".join(named) + (f" and {more:,} more" if more else "")
    head = f"{how_many} {KINDS[kind].what}: {listed}." if len(findings[0].elements) else f"{findings[0].details[0]}."
    remarks = dict.fromkeys(finding.remark for finding in findings)
    lines = [(kind, " ".join(filter(None, (head, KINDS[kind].why, *remarks))))]
    for lead, fixes in groupby(_fixes(findings).items(), lambda pair: pair[1]):
        lines.append(("", with_fix(lead, *(code for code, _ in fixes))))
    return lines
