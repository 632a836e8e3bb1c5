"""What has been released stays: public names, signatures, summary fields, flags, and nets saved with our tables.

Additions are free. Record them with `python -m tests.test_interface`, which only ever adds to the record.
"""

import argparse
import ast
import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pytest

import pp_congestion as pc
from pp_congestion.cli import main
from pp_congestion.cli.parser import build_parser

RECORD = Path(__file__).parent / "data" / "interface.json"
PACKAGE = Path(pc.__file__).parent
LAYERS = [
    {"arrays", "errors", "paths", "progress", "_version"},
    {"grid"},
    {"profiles", "sensitivity"},
    {"optimize"},
    {"study"},
    {"congestion", "period"},
    {"redispatch", "market"},
    {"allocation", "check", "hedges", "transactions", "demand_response", "series", "sharing", "zones"},
    {"planning"},
    {"comparison", "networks", "plotting"},
    {"reports"},
    {"files"},
    {"cli", "__main__", "__init__"},
]


def public():
    modules = {"": pc, "networks.": pc.networks, "plotting.": pc.plotting}
    named = {prefix + name: getattr(module, name) for prefix, module in modules.items() for name in module.__all__}
    return {name: item for name, item in named.items() if callable(item)}


def describe(item):
    """Facts that a user's program may rest on, one string each."""
    if inspect.isclass(item):
        facts = [f"is a {base.__name__}" for base in item.__mro__[1:] if issubclass(base, Exception)]
        fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
        members = [name for name in vars(item) if not name.startswith("_")]
        return facts + [f".{name}" for name in dict.fromkeys(fields + members)]
    facts = []
    for position, parameter in enumerate(inspect.signature(item).parameters.values()):
        place = "*" if parameter.kind == parameter.KEYWORD_ONLY else position
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        facts.append(f"{place} {parameter.name}{default}")
    return facts


def interface():
    (commands,) = [action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction)]
    flags = {f"pp-congestion {name}": list(parser._option_string_actions) for name, parser in commands.choices.items()}
    return {name: describe(item) for name, item in public().items()} | flags


def test_nothing_released_is_gone_or_changed_and_everything_is_recorded():
    released, now = json.loads(RECORD.read_text()), interface()
    assert {name: sorted(facts) for name, facts in now.items()} == {name: sorted(f) for name, f in released.items()}


def test_released_functions_and_classes_are_still_at_their_module_paths():
    everything = {name.rpartition(".")[2]: item for name, item in public().items()} | {"main": main}
    for module, names in json.loads(RECORD.with_name("module_paths.json").read_text()).items():
        for name in names:
            assert getattr(importlib.import_module(module), name) is everything[name], (module, name)


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders <= {path.parent.name for path in PACKAGE.glob("*/__init__.py")}


@pytest.mark.parametrize("name", [name for name, item in public().items() if inspect.isfunction(item)])
def test_a_public_function_has_an_example_and_no_open_options(name):
    function = public()[name]
    assert ">>>" in function.__doc__
    kinds = {parameter.kind for parameter in inspect.signature(function).parameters.values()}
    assert not kinds & {inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way_and_only_grid_sees_pandapowers_internals():
    level = {name: k for k, layer in enumerate(LAYERS) for name in layer}
    edges = set()
    for path in PACKAGE.rglob("*.py"):
        owner = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        owner = "comparison" if path == PACKAGE / "market" / "compare.py" else owner  # its path is released
        for name in imports(path):
            parts = name.split(".")
            if parts[0] == "pp_congestion" and parts[1] != owner:
                edges.add((owner, parts[1]))
            elif parts[0] == "pandapower" and owner != "grid":
                internal = any(part.startswith("_") or part == "pypower" for part in parts)
                assert owner != "optimize" and (not internal or path.name == "matpower.py"), path  # its column numbers
    assert not [(a, b) for a, b in edges if level[b] > level[a] or (b, a) in edges]


if __name__ == "__main__":
    known = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for name, facts in interface().items():
        known[name] = list(dict.fromkeys(known.get(name, []) + facts))
    RECORD.write_text(
        "{\n" + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(known.items())) + "\n}\n"
    )
