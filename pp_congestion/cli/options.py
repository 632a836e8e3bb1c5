"""Which flags are options of which study, and which do not go together."""

from argparse import Namespace
from typing import Any

from pp_congestion.allocation.shares import Rule
from pp_congestion.cli import exchange, period
from pp_congestion.cli.shared import (
    NEEDS_PERIOD,
    PERIOD_OPTIONS,
    PROFILE_OPTIONS,
    given,
    is_period,
    refuse,
)
from pp_congestion.errors import InputError, check_number
from pp_congestion.market.exchange.options import COUPLED, ZONAL
from pp_congestion.redispatch.options import Options
from pp_congestion.series.runner import Division

FLOW_OPTIONS = "flow max_ac_outages voltage_limits run_control"
PRICE_OPTIONS = "shed_price price_rule move_price"
_REDISPATCH_OPTIONS = (
    f"{FLOW_OPTIONS} {PRICE_OPTIONS} sensitivity overload_price voltage_price zbus_shunts tolerance_percent"
    " max_iterations min_move_mw max_units time_limit_s curative switching max_switchings switching_price radial"
)
ALLOCATION_OPTIONS = "method slack counterflows generator_share zbus_shunts"
SAMPLE_OPTIONS = "max_confirmed seed"
MARKET_SERIES_OPTIONS = f"{SAMPLE_OPTIONS} simultaneous buses"
REDISPATCHING = ("study", "bills", "series", "reinforce")


def check_flags(args: Namespace) -> None:
    """Refuse bad values, and flags that do not go together, before anything takes time."""
    if args.grid != period.GERMANY:
        refuse(args, "scenario", f"belongs to the grid {period.GERMANY}")
    if args.command in REDISPATCHING:
        if args.sensitivity == "ac" and args.flow != "ac":
            raise InputError("--sensitivity ac needs --ac")
        if args.flow != "ac":
            refuse(args, "voltage_limits", "needs --ac, as a DC flow has no voltages")
            refuse(args, "voltage_price", "needs --ac and --voltage-limits")
            refuse(args, "run_control", "needs --ac, as a DC flow runs no controllers")
        _check_remedy_flags(args)
        Options(**redispatch_options(args))
        Rule(**given(args, ALLOCATION_OPTIONS))
        if args.pricing not in ZONAL and args.command != "bills":
            refuse(args, "zones", "needs --pricing zonal, flow_based or ntc")
    if hasattr(args, "min_ram"):
        exchange.check_flags(args)
    if hasattr(args, "curtailment_price") and (args.curtailment_price is None) != (args.balancing_price is None):
        raise InputError("--curtailment-price and --balancing-price go together")
    if args.command == "market":
        _check_market_flags(args)
    if not getattr(args, "profiles", None):
        refuse(args, "column headers", "needs --profiles")
    Division(**given(args, "horizon look_ahead seed n_jobs"))


def _check_remedy_flags(args: Namespace) -> None:
    if args.outages is None:
        refuse(args, "curative temporary_percent", "needs --n-1 or --outage")
    if args.find_only:
        refuse(args, "curative switching", "does not go with --find-only, which moves nothing")
    if args.curative is None:
        refuse(args, "curative_mw outage_probability", "needs --curative")
    if args.switching is None:
        refuse(args, "max_switchings switching_price radial", "needs --switching")
    if args.temporary_percent is not None:
        check_number("--temporary-percent", args.temporary_percent, least=100)
    if args.curative_mw is not None:
        check_number("--curative-mw", args.curative_mw)
    for _, probability in args.outage_probability or ():
        check_number("--outage-probability", probability, most=1)


def redispatch_options(args: Namespace) -> dict[str, Any]:
    """The options of ``run_redispatch`` that the flags give."""
    options, named = given(args, _REDISPATCH_OPTIONS), dict(args.outage_probability or ())
    if len(named) < len(args.outage_probability or ()) or (None in named and len(named) > 1):
        raise InputError("--outage-probability is one number for all outages, or is given once for each outage")
    return options | {"outage_probability": named.get(None, named)} if named else options


def _check_market_flags(args: Namespace) -> None:
    if args.compare:
        if args.pricing not in COUPLED:
            refuse(args, "pricing", "does not go with --compare, except to add the design flow_based or ntc")
        refuse(args, f"losses slack {MARKET_SERIES_OPTIONS}", "does not go with --compare")
    else:
        refuse(args, PRICE_OPTIONS, "needs --compare")
    if is_period(args):
        refuse(args, "losses slack", "is for a snapshot, and not for a period")
    else:
        names = f"step_hours {PERIOD_OPTIONS} {MARKET_SERIES_OPTIONS} {PROFILE_OPTIONS}"
        refuse(args, names, NEEDS_PERIOD)
