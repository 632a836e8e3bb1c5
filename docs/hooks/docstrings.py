"""Prepare docstrings and signatures for the reference. griffe reads them from the source, without importing it."""

import re
from ast import literal_eval
from contextlib import suppress

import griffe

EXAMPLE = re.compile(r"^( *)>>> .*(?:\n\1.+)*", re.MULTILINE)


class Readable(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Examples are code. Markdown would read ``>>>`` as three nested quotations."""
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub(r"\1```pycon\n\g<0>\n\1```", obj.docstring.value)

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        """A default that is a named constant shows its value."""
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName):
                with suppress(KeyError, AttributeError, ValueError, griffe.AliasResolutionError):
                    constant = func.modules_collection[parameter.default.canonical_path]
                    parameter.default = repr(literal_eval(str(constant.value)))

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """A summary also describes the fields that it inherits, such as ``secure``."""
        if cls.docstring:
            fields = {}
            for owner in (cls, *cls.mro()):
                for field in described(owner):
                    fields.setdefault(field.name, field)
            others = [section for section in cls.docstring.parsed if not is_fields(section)]
            cls.docstring.parsed[:] = others + [griffe.DocstringSectionAttributes([*fields.values()])] * bool(fields)


def is_fields(section: griffe.DocstringSection) -> bool:
    return section.kind is griffe.DocstringSectionKind.attributes


def described(cls: griffe.Class) -> list[griffe.DocstringAttribute]:
    sections = cls.docstring.parsed if cls.docstring else []
    fields = [field for section in sections if is_fields(section) for field in section.value]
    for field in fields:
        if field.name.endswith(","):  # in "up_mw, down_mw: ...", griffe takes the second name for a type
            field.name, field.annotation = f"{field.name} {field.annotation}", None
    return fields
