"""The flags of the flow-based domain, and of flow-based and NTC markets."""

import argparse
from typing import Any

from pandapower import pandapowerNet

from pp_congestion.cli import values
from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.build import build_grid
from pp_congestion.market.exchange.options import BASE_CASES, FRM, MIN_RAM, THRESHOLD, Exchange
from pp_congestion.market.zonal import read_zones
from pp_congestion.study.summary import Lines, amount, counted

_OF_DOMAIN = ("shift_keys", "frm", "min_ram", "threshold", "critical", "base_case")
_LISTED_ZONES = 12


def add_zones(group: Any) -> None:
    """The flag for the zones."""
    add = group.add_argument
    add("--zones", metavar="COLUMN", help="a column of net.bus (default: what 'zones --out' saved in GRID, else zone)")


def add_flags(parser: argparse.ArgumentParser, group: Any, *, markets: bool = True) -> None:
    """Add the zones to ``group``, the options of a domain, and for a command with ``markets`` the capacities."""
    add_zones(group)
    add = parser.add_argument_group("flow-based domain" + " (for --pricing flow_based)" * markets).add_argument
    add("--shift-keys", metavar="RULE", help="capacity (default), output, flat, or a column of net.bus with weights")
    add(
        "--frm", type=_share, metavar="SHARE", help=f"the margin, as a share of each limit or a column (default: {FRM})"
    )
    add(
        "--min-ram",
        type=_floor,
        nargs="+",
        action="extend",
        metavar="SHARE",
        help=f"the least RAM, likewise, or none for no floor (default: {MIN_RAM}); market --compare takes several",
    )
    add(
        "--threshold",
        type=float,
        metavar="PTDF",
        help=f"the zone-to-zone PTDF from which a branch within a zone is critical (default: {THRESHOLD})",
    )
    add(
        "--critical",
        action="append",
        type=values.element,
        metavar="ET:INDEX",
        help="only such branches; may be repeated",
    )
    add("--base-case", choices=BASE_CASES, help="the forecast of the flows: the grid's schedule (default) or a market")
    if markets:
        parser.add_argument_group("transfer capacities (for --pricing ntc)").add_argument(
            "--ntc",
            type=_capacity,
            nargs="+",
            action="extend",
            metavar="FROM:TO=MW",
            help="what one zone may send to another, such as A:B=500 B:A=300; a direction without an entry has 0",
        )


def _share(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        if not text[:1].isalpha() or text.lower() == "none":
            raise argparse.ArgumentTypeError(f"{text!r} is not a share, such as 0.2, nor a column's name") from None
        return text


def _floor(text: str) -> float | str | None:
    return None if text.lower() == "none" else _share(text)


def _capacity(text: str) -> tuple[str, float]:
    border, _, number = text.rpartition("=")
    try:
        if ":" in border.strip(":"):
            return border, float(number)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not two zones and the MW between them, such as A:B=500")


def _domain_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in _OF_DOMAIN if (value := getattr(args, name)) is not None}


def check_flags(args: argparse.Namespace) -> None:
    """Refuse bad values, and the flags that no chosen design reads."""
    given, compare = _domain_options(args), getattr(args, "compare", False)
    pricing, ntc = getattr(args, "pricing", "flow_based"), getattr(args, "ntc", None)
    alternative = " or --compare" * (args.command == "market")
    if given and pricing != "flow_based" and not compare:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} needs --pricing flow_based{alternative}")
    if ntc and pricing != "ntc" and not compare:
        raise InputError(f"--ntc needs --pricing ntc{alternative}")
    if pricing == "ntc" and not ntc:
        raise InputError("--pricing ntc needs the capacities, as in --ntc A:B=500 B:A=300")
    if args.critical and args.threshold is not None:
        raise InputError("--threshold does not go with --critical, which names the critical branches itself")
    floors = given.pop("min_ram", [MIN_RAM])
    if len(floors) > 1 and not compare:
        raise InputError("--min-ram takes several values only in the command market with --compare")
    for floor in floors:
        Exchange(**given, min_ram=floor)


def options(net: pandapowerNet, args: argparse.Namespace) -> dict[str, Any]:
    """What these flags set. For a comparison that includes ``pricing``: a flag adds its design even at its default."""
    found = _domain_options(args)
    kinds = ["flow_based"] * bool(found or getattr(args, "pricing", None) == "flow_based")
    if getattr(args, "ntc", None):
        found["ntc"] = _capacities(net, args)
        kinds.append("ntc")
    if len(found.get("min_ram", ())) == 1:
        found["min_ram"] = found["min_ram"][0]
    return found | {"pricing": ["zonal", *kinds]} if kinds and getattr(args, "compare", False) else found


def zone_lines(net: pandapowerNet) -> Lines:
    """The price and the net position of each zone in the market."""
    table = net.res_market_zone
    lines = [
        (
            f"zone {_name(row.zone)}" + f", island {row.island}" * (not table.zone.is_unique),
            f"{amount(row.price, 'per MWh')}, {'im' if row.net_position_mw < -1e-6 else 'ex'}ports"
            f" {amount(abs(row.net_position_mw), 'MW')}",
        )
        for row in table.head(_LISTED_ZONES).itertuples()
    ]
    more = len(table) - len(lines)
    return lines + [("", f"and {counted(more, 'more zone')}; --out lists all")] * bool(more)


def _name(zone: Any) -> str:
    return str(zone).removesuffix(".0") if isinstance(zone, float) else str(zone)


def _capacities(net: pandapowerNet, args: argparse.Namespace) -> dict[tuple[Any, Any], float]:
    """By the zones' own labels, which may be numbers, or have a colon in them."""
    labels = read_zones(net, build_grid(net), args.zones).label.dropna().unique().tolist()
    zones = {_name(label): label for label in labels}
    found: dict[tuple[Any, Any], float] = {}
    for border, mw in args.ntc:
        splits = [(border[:k], border[k + 1 :]) for k, mark in enumerate(border) if mark == ":"]
        pairs = [(zones[a], zones[b]) for a, b in splits if a in zones and b in zones and a != b]
        if len(pairs) != 1:
            raise InputError(f"--ntc {border!r} must name two different zones of {shorten(map(repr, zones), 20)}")
        if pairs[0] in found:
            raise InputError(f"--ntc gives {border!r} twice")
        found[pairs[0]] = mw
    return found
