"""Time each contestant in a process of its own, and compare the answers."""

import copy
import logging
import math
import os
import statistics
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

from pandapower import pandapowerNet

from benchmarks.measure import isolated, peak_mb, timed

WARM_CALLS, WARM_SECONDS = 9, 5.0
"""Warm calls go on until there are this many, or until they have taken this long."""
SLOW_SECONDS = 10.0
"""A peer whose first call takes longer is not called again."""
FAILED = "FAILED"
HEADER = ("job", "beside", "first call", "warm", "peer", "ratio", "target", "verdict", "peak", "peer's peak", "answers")


class Disagreement(Exception):
    """An answer did not pass its check."""


@dataclass(frozen=True)
class Contestant:
    """One way to do a job. Only ``call`` is timed, and it gets a newly prepared input each time.

    Attributes:
        prepare: turns the net into the input of ``call``.
        answer: reads the figures to compare from that input and from what ``call`` returned.
        needs: the package without which it is skipped.
        scale: the size of the whole job over that of the sample that ``call`` does.
    """

    name: str
    call: Callable[[Any], Any]
    answer: Callable[[Any, Any], Any] | None = None
    prepare: Callable[[pandapowerNet], Any] = copy.deepcopy
    needs: str = "pandapower"
    scale: float = 1.0


@dataclass(frozen=True)
class Rival:
    """A peer, and our target beside it: ``faster`` times its speed, or ``within`` so many times its time.

    ``compare`` takes our answer and the peer's, and says how well they agree or raises ``Disagreement``.
    Without it the peer is a yardstick that does another job, and our answer is the text of its own check.
    """

    peer: Contestant
    compare: Callable[[Any, Any], str] | None = None
    faster: float | None = None
    within: float | None = None


@dataclass(frozen=True)
class Contest:
    """Our call and its rivals on one net. ``max_mb`` is the target for our peak memory."""

    title: str
    net: pandapowerNet
    ours: Contestant
    rivals: Sequence[Rival]
    max_mb: float = math.inf


@dataclass(frozen=True)
class Run:
    """``seconds`` is the median warm call, or the first if there was no other. ``idle_mb`` is the peak before it."""

    first_seconds: float
    seconds: float
    warm: bool
    idle_mb: float
    peak_mb: float
    answer: Any


def silence() -> None:
    """Keep the libraries' advice out of the tables."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)


def run(contestant: Contestant, net: pandapowerNet, *, slow_seconds: float = math.inf) -> Run:
    """Measure the contestant in a new process."""
    print(f"timing {contestant.name} on {len(net.bus):,} buses", file=sys.stderr, flush=True)
    return isolated(_run_here, contestant, net, slow_seconds)


def _run_here(contestant: Contestant, net: pandapowerNet, slow_seconds: float) -> Run:
    silence()
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # solvers print banners
    subject, idle_mb = contestant.prepare(net), peak_mb()
    result, first, _ = timed(partial(contestant.call, subject))
    first_peak_mb = peak_mb()
    answer = contestant.answer(subject, result) if contestant.answer else None
    del subject, result
    warm: list[float] = []
    while first < slow_seconds and len(warm) < WARM_CALLS and sum(warm) < WARM_SECONDS:
        warm.append(timed(partial(contestant.call, contestant.prepare(net))).seconds)
    seconds = statistics.median(warm or [first]) * contestant.scale
    return Run(first, seconds, bool(warm), idle_mb, first_peak_mb, answer)


def rows(contest: Contest) -> Iterator[dict[str, str]]:
    """One row under ``HEADER`` for each rival. An error becomes a failed row, so that the other jobs still run."""
    try:
        ours = run(contest.ours, contest.net)
    except Exception as error:
        yield {"job": contest.title, "verdict": FAILED, "answers": describe(error)}
        return
    for rival in contest.rivals:
        row = {"job": contest.title, "beside": rival.peer.name, "target": _target(contest, rival)}
        row |= {"first call": duration(ours.first_seconds), "warm": duration(ours.seconds), "peak": size(ours.peak_mb)}
        if find_spec(rival.peer.needs) is None:
            yield row | {"verdict": "skipped", "answers": f"{rival.peer.needs} is not installed"}
            continue
        try:
            row |= _beside(contest, rival, ours, run(rival.peer, contest.net, slow_seconds=SLOW_SECONDS))
        except Exception as error:
            row |= {"verdict": FAILED, "answers": describe(error)}
        yield row


def _beside(contest: Contest, rival: Rival, ours: Run, peer: Run) -> dict[str, str]:
    ratio = ours.seconds / peer.seconds
    if rival.compare is None:
        ratio_text = f"{ratio:,.1f} x as long"
    else:
        ratio_text = f"{1 / ratio:,.1f} x faster" if ratio <= 1 else f"{ratio:,.1f} x slower"
    most = 1 / rival.faster if rival.faster else rival.within
    if most is None:
        verdict = "we win" if ratio <= 1 else "**the peer wins**"
    else:
        verdict = "met" if ratio <= most and ours.peak_mb <= contest.max_mb else "**missed**"
    return {
        "peer": duration(peer.seconds) + ("" if peer.warm else " (once)"),
        "ratio": ratio_text,
        "verdict": verdict,
        "peer's peak": size(peer.peak_mb),
        "answers": rival.compare(ours.answer, peer.answer) if rival.compare else ours.answer,
    }


def _target(contest: Contest, rival: Rival) -> str:
    if not (rival.faster or rival.within):
        return "none"
    text = f"{rival.faster:g} x faster" if rival.faster else f"within {rival.within:g} x"
    return text + (f", under {size(contest.max_mb)}" if math.isfinite(contest.max_mb) else "")


def describe(error: Exception) -> str:
    """The error in one table cell."""
    return " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())


def duration(seconds: float) -> str:
    """Three significant digits."""
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:,.0f} s"


def size(mb: float) -> str:
    """Whole megabytes."""
    return f"{mb:,.0f} MB"


def print_table(title: str, header: Sequence[str], body: Iterable[dict[str, str]]) -> int:
    """Print a Markdown table row by row, and return how many rows failed."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    failures = 0
    for row in body:
        print(f"| {' | '.join(row.get(column, '') for column in header)} |", flush=True)
        failures += any(cell.startswith(FAILED) for cell in row.values())
    return failures
