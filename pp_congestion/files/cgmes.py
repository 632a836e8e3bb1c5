"""CGMES 2.4.15 and 3.0, through pandapower's converter.

That converter goes on past missing profiles, unknown classes and dangling terminals. So the model is checked first,
every piece of equipment is looked for in the net afterwards, and the net's flow is compared with the model's own.
"""

import copy
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from pp_congestion.errors import InputError, shorten
from pp_congestion.files.access import reading
from pp_congestion.files.cgmes_files import Documents, files_in
from pp_congestion.files.converting import ensure_slack, logged, make_symmetrical, quietly

Model = dict[str, dict[str, pd.DataFrame]]
"""The objects by profile and class."""

_VERSIONS = {"CIM-schema-cim16#": "2.4.15", "/CIM100#": "3.0"}
_PROFILES = {"eq": "EQ (equipment)", "ssh": "SSH (steady state hypothesis)", "tp": "TP (topology)"}
_NO_FLOW = ("BusbarSection", "Junction", "Ground", "GroundDisconnector", "PetersenCoil", "GroundingImpedance")
_BASE_MVA = 100.0
_SAME_LEVEL = 1.15
"""The largest ratio of two base voltages that are names for one level, as 380 and 420 kV are."""
_VM_PU, _VA_DEGREE = 0.01, 1.0
"""How far the net's voltages may lie from those of the SV profile without a note."""


def read_cgmes(sources: Sequence[Path]) -> tuple[pp.pandapowerNet, list[str]]:
    """The net of these files and folders, and notes on what was left out or assumed."""
    try:
        from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict
    except ImportError as error:
        raise InputError(
            f"CGMES files need the package lxml: pip install lxml, or install pp_congestion with its extra "
            f"[converters] ({error})"
        ) from None

    paths = [path for source in sources for path in files_in(source) or [source]]
    with quietly() as heard:
        parser, notes = _parse(paths)
        with reading(paths[0], "CGMES model"):
            model = {profile: dict(classes) for profile, classes in parser.get_cim_dict().items()}
            _check(model)
            parser.prepare_cim_net().set_cim_data_types()
            unrated = _fill_in(parser.get_cim_dict(), model)
            notes += _unify_base_voltages(parser.get_cim_dict(), model)
            net = from_cim_dict(parser, cim_version=parser.cgmes_version, sn_mva=_BASE_MVA, ignore_errors=False)
            net.pop("report_container", None)  # it repeats the log, and cannot be saved
            _check_buses(net)
            _mend_branches(net, model)
            notes += _apply_limits(net, model, unrated) + _left_out(net, model) + _across_levels(net)
            notes += ensure_slack(net)
    with quietly():
        return net, notes + logged(heard) + _compare_with_solution(net, model)


def _parse(paths: list[Path]) -> tuple[Any, list[str]]:
    from pandapower.converter.cim.cim_classes import CimParser

    parser = None
    with tempfile.TemporaryDirectory() as folder:
        documents = Documents(Path(folder))
        for path in paths:
            with reading(path, "CGMES file"):
                for name, unpacked in documents.of(path):
                    place = "" if name == path.name else f"{name}: "
                    try:
                        version = _version(unpacked)
                        parser = parser or CimParser(cgmes_version=version)
                        if version != parser.cgmes_version:
                            raise InputError(f"this is CGMES {version}, but an earlier file is {parser.cgmes_version}")
                        parser.parse_files([str(unpacked)])
                    except MemoryError:
                        raise
                    except Exception as error:  # the parser raises plain Exceptions
                        cause = error.msg if isinstance(error, SyntaxError) else error
                        raise InputError(f"{place}cannot be read as CGMES: {cause}") from error
    if parser is None:
        raise InputError(f"{paths[0]}: holds no XML files, so it is not a CGMES model")
    return parser, documents.notes()


def _version(path: Path) -> str:
    from lxml import etree

    with open(path, "rb") as file:
        _, root = next(etree.iterparse(file, events=("start",), resolve_entities=False))
    if root.getroottree().docinfo.doctype:
        raise InputError("it has a DOCTYPE, whose entities are not expanded")
    for ending, version in _VERSIONS.items():
        if any(space.endswith(ending) for space in root.nsmap.values()):
            return version
    raise InputError("it has the namespace of neither version 2.4.15 nor 3.0")


def _objects(model: Model, profiles: str, name: str, *columns: str) -> pd.DataFrame:
    """The objects of a class by id, with the first value that any of the profiles gives for each column."""
    parts = [model.get(profile, {}).get(name, pd.DataFrame()) for profile in profiles.split()]
    table = pd.concat([part.reindex(columns=["rdfId", *columns]).astype(object) for part in parts])
    return table.groupby("rdfId").first()


def _terminals(model: Model) -> pd.DataFrame:
    return _objects(model, "eq tp", "Terminal", "ConductingEquipment", "ConnectivityNode", "TopologicalNode")


def _check(model: Model) -> None:
    if missing := [text for key, text in _PROFILES.items() if all(table.empty for table in model[key].values())]:
        raise InputError(f"the CGMES model lacks the profile {' and '.join(missing)}; pass all its files together")
    for profile in _PROFILES:
        for name in ("Terminal", "ACLineSegment", "SynchronousMachine", "EnergyConsumer", "ConformLoad"):
            if name in model[profile] and model[profile][name].rdfId.duplicated().any():
                raise InputError(
                    f"two files of the profile {_PROFILES[profile]} describe the same {name}; pass those of one "
                    "scenario and version only"
                )
    terminals = _terminals(model)
    for kind in ("ConnectivityNode", "TopologicalNode"):
        known = _objects(model, "eq eq_bd tp tp_bd", kind).index
        if len(unknown := terminals[kind].dropna()[lambda nodes, known=known: ~nodes.isin(known)].unique()):
            raise InputError(
                f"no file defines the {kind} {shorten(unknown, 2)}. Pass the boundary set (EQ_BD and TP_BD) that "
                "belongs to the model along with it"
            )
    used = _objects(model, "tp", "TopologicalNode", "BaseVoltage").BaseVoltage.dropna()
    if len(unknown := used[~used.isin(_objects(model, "eq eq_bd", "BaseVoltage").index)].unique()):
        raise InputError(f"no file defines the BaseVoltage {shorten(unknown, 2)}. Pass the boundary set along with it")


def _check_buses(net: pp.pandapowerNet) -> None:
    for et, table in net.items():
        if isinstance(table, pd.DataFrame) and "origin_id" in table:
            ends = table[table.columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"])]
            if (loose := ~ends.isin(list(net.bus.index)).all(axis=1)).any():
                raise InputError(
                    f"the {et} {shorten(table.origin_id[loose], 3)} is at no node of the model. Are TP and the "
                    "boundary set those that belong to it?"
                )


def _switched_off(model: Model) -> list[str]:
    """The ids with ``inService`` false, which version 3.0 may write under any class of SSH."""
    flags = (_objects(model, "ssh", name, "inService").inService.astype(str) for name in model["ssh"])
    return [key for flag in flags for key in flag.index[flag.str.strip().str.lower() == "false"]]


def _fill_in(prepared: Model, model: Model) -> pd.Series:
    """Give the converter the values that it needs and CGMES does not. Returns the transformers without ``ratedS``."""
    if "Equipment" in prepared["ssh"]:
        off = _switched_off(model)
        tables = [table for table in prepared["ssh"].values() if "inService" in table]
        for table in (*tables, prepared["eq"]["ACLineSegment"], prepared["eq"]["DCLineSegment"]):
            table["inService"] = ~table.rdfId.isin(off)
    ends = prepared["eq"]["PowerTransformerEnd"]
    unrated = ends.PowerTransformer[~(ends.ratedS > 0)]
    ends["ratedS"] = ends.ratedS.where(ends.ratedS > 0, _BASE_MVA)
    return unrated


def _unify_base_voltages(prepared: Model, model: Model) -> list[str]:
    """Neighbours may call one level 380 and 400 kV, and pandapower would let a line between them transform the voltage.

    So such levels get the base voltage that most of their nodes have. Values in kV, amperes and ohms are unaffected.
    """
    base_kv = _objects(model, "eq eq_bd", "BaseVoltage", "nominalVoltage").nominalVoltage.astype(float)
    node_kv = _objects(model, "tp tp_bd", "TopologicalNode", "BaseVoltage").BaseVoltage.map(base_kv)
    joined = _objects(model, "tp tp_bd", "ConnectivityNode", "TopologicalNode").TopologicalNode
    terminals = _terminals(model)
    terminals = terminals[~terminals.ConductingEquipment.isin(_objects(model, "eq", "PowerTransformer").index)]
    kv = terminals.TopologicalNode.fillna(terminals.ConnectivityNode.map(joined)).map(node_kv).astype(float)
    spans = kv.groupby(terminals.ConductingEquipment).agg(["min", "max"])
    near, notes = spans["max"] <= _SAME_LEVEL * spans["min"], []
    pairs = spans[near & (spans["max"] > spans["min"])].drop_duplicates().to_numpy().tolist()
    for level in sorted(map(sorted, nx.connected_components(nx.Graph(pairs)))):
        common = node_kv[node_kv.isin(level)].mode().max()
        for profile in ("eq", "eq_bd"):
            bases = prepared[profile]["BaseVoltage"]
            bases["nominalVoltage"] = bases.nominalVoltage.mask(bases.nominalVoltage.isin(level), common)
        notes.append(f"lines join the base voltages {shorten(f'{v:g}' for v in level)}, so all became {common:g} kV.")
    return notes


def _across_levels(net: pp.pandapowerNet) -> list[str]:
    notes, kv = [], net.bus.vn_kv
    for et, table in (("line", net.line), ("impedance", net.impedance), ("switch", net.switch[net.switch.et == "b"])):
        one, other = table[["bus", "element"] if et == "switch" else ["from_bus", "to_bus"]].to_numpy(int).T
        if (differ := kv[one].to_numpy() != kv[other].to_numpy()).any():
            notes.append(f"{et} {shorten(table.index[differ])} joins two voltage levels, and acts as a transformer.")
    return notes


def _mend_branches(net: pp.pandapowerNet, model: Model) -> None:
    """Restore ``inService``, the sign of a line's reactance, and symmetrical phase shifters."""
    off = _switched_off(model)
    for et in ("trafo", "trafo3w", "impedance"):
        net[et]["in_service"] &= ~net[et].origin_id.isin(off)
    x_ohm = _objects(model, "eq", "ACLineSegment", "x").x.astype(float)
    net.line["x_ohm_per_km"] *= np.where(net.line.origin_id.map(x_ohm) < 0, -1, 1)
    for tap, column in (("tap", "tapchanger_class"), ("tap2", "tapchanger2_class")):
        if column in net.trafo and (rows := net.trafo[column] == "PhaseTapChangerSymmetrical").any():
            make_symmetrical(net.trafo, rows, tap)


def _permanent_limits(model: Model, name: str) -> tuple[pd.Series, int]:
    """The lowest permanent limit of this class at each terminal, and the count of temporary ones."""
    limits = _objects(model, "ssh eq", name, "OperationalLimitSet", "OperationalLimitType", "value", "normalValue")
    types = _objects(model, "eq", "OperationalLimitType", "limitType", "kind")
    kind = limits.OperationalLimitType.map(types.limitType.fillna(types.kind)).fillna("patl")
    terminal = limits.OperationalLimitSet.map(_objects(model, "eq", "OperationalLimitSet", "Terminal").Terminal)
    value = limits.value.fillna(limits.normalValue).astype(float)
    return value[(kind == "patl") & (value > 0)].groupby(terminal).min(), int((kind == "tatl").sum())


def _apply_limits(net: pp.pandapowerNet, model: Model, unrated: pd.Series) -> list[str]:
    """Limit each branch by its weaker end. The converter looks at a line's first end, and at no other branch."""
    (amperes, n_current), (mva, n_apparent), (mw, n_active) = (
        _permanent_limits(model, f"{name}Limit") for name in ("Current", "ApparentPower", "ActivePower")
    )

    def rating(table: pd.DataFrame, side: str) -> pd.Series:
        kv = table.get(f"vn_{side}_kv", table[f"{side}_bus"].map(net.bus.vn_kv))
        terminal = table[f"terminal_{side}"]
        return np.fmin(terminal.map(amperes).astype(float) * kv * 3**0.5 / 1e3, terminal.map(mva).astype(float))

    for et, sides in (("line", ("from", "to")), ("impedance", ("from", "to")), ("trafo", ("hv", "lv"))):
        table = net[et]
        weaker = np.fmin(*(rating(table, side) for side in sides)).astype(float)
        active = np.fmin(*(table[f"terminal_{side}"].map(mw).astype(float) for side in sides))
        if et == "line":
            table["max_i_ka"] = (weaker / table.from_bus.map(net.bus.vn_kv) / 3**0.5).fillna(table.max_i_ka)
            unlimited = table.max_i_ka.isna()
        elif et == "trafo":
            table["df"] = (weaker / table.sn_mva).fillna(1.0)
            unlimited = table.origin_id.isin(unrated) & weaker.isna()
        if et == "impedance" or active.notna().any():
            table["max_p_mw"] = np.fmin(active, weaker).where(active.notna() | (et == "impedance"))
        if et != "impedance":
            table["max_loading_percent"] = np.where(unlimited & active.isna(), 0.0, 100.0)

    notes, three = [], net.trafo3w
    share = pd.DataFrame({side: rating(three, side) / three[f"sn_{side}_mva"] for side in ("hv", "mv", "lv")})
    if (differs := ((share - 1).abs() > 0.01).any(axis=1) | three.origin_id.isin(unrated)).any():
        notes.append(
            f"trafo3w {shorten(three.index[differs])} is limited by the rated power of each winding "
            f"({_BASE_MVA:g} MVA if none is given), and not by its operational limits, which differ."
        )
    if count := n_current + n_apparent + n_active:
        notes.append(f"{count:,} temporary limits (TATL) are not read, so the permanent ones hold after an outage too.")
    return notes


def _left_out(net: pp.pandapowerNet, model: Model) -> list[str]:
    """Notes on the equipment and tap changers that are in no table of the net."""
    converted: set[str] = set()
    for table in net.values():
        if isinstance(table, pd.DataFrame):
            for column in table.columns.intersection(["origin_id", "tapchanger_id", "tapchanger2_id"]):
                converted.update(table[column].dropna())
    connected, lost = set(_terminals(model).ConductingEquipment), []
    for name in model["eq"]:
        if name in _NO_FLOW or (name.endswith("Converter") and len(net.dcline)):
            continue
        names = _objects(model, "eq", name, "name")["name"]
        is_tap = re.fullmatch("RatioTapChanger|PhaseTapChanger(Linear|Tabular|Symmetrical|Asymmetrical)", name)
        if len(gone := names[(names.index.isin(connected) | bool(is_tap)) & ~names.index.isin(converted)]):
            lost.append(f"{len(gone):,} {name} ({shorten(map(repr, gone.fillna(gone.index.to_series())), 3)})")
    return [f"pandapower's converter left out {'; '.join(lost)}. Flows are computed without them."] if lost else []


def _compare_with_solution(net: pp.pandapowerNet, model: Model) -> list[str]:
    """A note if ``runpp`` does not give the voltages of the SV profile: in size, and in angle across each branch."""
    solved = _objects(model, "sv", "SvVoltage", "TopologicalNode", "v", "angle").groupby("TopologicalNode").first()
    solved = solved.apply(pd.to_numeric, errors="coerce")[lambda table: table.v > 0]
    if solved.empty:
        return []
    work = copy.deepcopy(net)
    try:
        pp.runpp(work, numba=False, calculate_voltage_angles=True, enforce_q_lims=True)
    except Exception as error:  # pandapower has no common class for what bad data raise
        return [f"runpp fails on the net, so it was not compared with the SV profile ({error})."]
    node = net.bus.cim_topnode.fillna(net.bus.origin_id)
    vm = (work.res_bus.vm_pu - node.map(solved.v) / net.bus.vn_kv).abs().max()
    turn = work.res_bus.va_degree - node.map(solved.angle)
    ends = np.vstack([net.line[["from_bus", "to_bus"]], net.trafo[["hv_bus", "lv_bus"]]]).astype(int)
    across = turn[ends[:, 0]].to_numpy() - turn[ends[:, 1]].to_numpy()
    va = np.nanmax(np.abs((across + 15) % 30 - 15), initial=0)  # many tools leave out the vector group's shift
    if not (vm > _VM_PU or va > _VA_DEGREE):
        return []
    return [
        f"runpp differs from the SV profile by up to {vm:.3f} p.u. at a bus and {va:.1f} degrees across a branch. The "
        "net has the taps and set points of SSH, and one slack; regulation or lost equipment can be the cause."
    ]
