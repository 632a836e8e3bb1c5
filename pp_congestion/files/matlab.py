"""The little MATLAB that case files need: literals, arithmetic, columns by name, and a block behind a constant ``if``.

The text is parsed and worked out here. Nothing is handed to an interpreter, and any other statement is refused.
"""

import re
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from pp_congestion.errors import InputError

_MAX_DEPTH = 30
_CELLS_PER_CHARACTER, _FREE_CELLS = 20, 1_000_000
"""The values that a file may compute, so that the time to read it is bounded by its length."""


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


_INDEX_FUNCTIONS = {  # MATPOWER's names of columns, in the order in which its functions return them
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}

_TEXT = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_GOES_ON = "\v"
"""Stands for ``...`` and its line end: a space to the parser, and a line to the count."""
_NAME = r"[A-Za-z]\w*+"
_PATH = rf"{_NAME}(?:\.{_NAME})*+"
_NUMBER = r"(?:\d++(?:\.(?![*/^])\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?"
_SPACE = re.compile(r"[ \t\v]*+")
_PLAIN_ROW = re.compile(r"[-+.0-9eEInfNa, \t\v]*+(?=[;\n\]])")
_BLOCK_WORD = re.compile(rf"{_TEXT}|[\[\](){{}}]|{_PATH}")
_OPENERS = ("if", "for", "parfor", "while", "switch", "try")


def read_struct(text: str) -> dict[str, Any]:
    """The fields of the struct that a case file returns: matrices, texts, and cell arrays as flat lists.

    >>> read_struct("kv = 20; mpc.z = [1 2; 3 -4]; mpc.z(:, 2) = mpc.z(:, 2) * kv^2;")["z"].tolist()
    [[1.0, 800.0], [3.0, -1600.0]]
    """
    return _Script(_without_comments(text)).run()


def _without_comments(text: str) -> str:
    lines, depth = text.replace(_GOES_ON, " ").replace("\xa0", " ").split("\n"), 0
    for i, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            depth, lines[i] = depth - (line.strip() in ("%}", "#}")), ""
    return re.sub(
        rf"({_TEXT})|[%#].*|(\.\.\..*\n)",
        lambda match: match[1] or (_GOES_ON if match[2] else ""),
        "\n".join(lines) + "\n",
    )


def _scalar(value: float) -> np.ndarray:
    return np.full((1, 1), value, dtype=float)


class _Script:
    """A recursive-descent parser that works out each statement as it reads it."""

    def __init__(self, text: str) -> None:
        self.text, self.at, self.depth = text, 0, 0
        self.struct, self.target = "mpc", ""
        self.values: dict[str, Any] = {}
        self.cells_left = _FREE_CELLS + _CELLS_PER_CHARACTER * len(text)

    def run(self) -> dict[str, Any]:
        self.take(r"\s*+")
        if self.take(r"function\b"):
            header = self.take(rf"(?:\[ *+({_NAME}) *+\]|({_NAME}))[ \t]*+=[ \t]*+[-\w.]++(?:[ \t]*+\([\w ,]*+\))?")
            if not header:
                self.refuse("this is not a MATPOWER case of version 2, whose function returns one struct")
            self.struct = header[1] or header[2]
        with np.errstate(invalid="raise", divide="ignore", over="ignore", under="ignore"):
            try:
                self.statements()
            except FloatingPointError:
                self.refuse("the result is not a real number")
        start = f"{self.struct}."
        return {name.removeprefix(start): value for name, value in self.values.items() if name.startswith(start)}

    def take(self, pattern: str) -> re.Match[str] | None:
        """Move past spaces and the pattern, if it comes next."""
        match = re.compile(pattern, re.ASCII).match(self.text, self.after_space())
        self.at = match.end() if match else self.at
        return match

    def after_space(self) -> int:
        space = _SPACE.match(self.text, self.at)
        return space.end() if space else self.at

    def need(self, pattern: str) -> re.Match[str]:
        return self.take(pattern) or self.refuse()

    def refuse(self, problem: str = "") -> NoReturn:
        at = min(self.at, len(self.text) - 1)
        number = 1 + sum(self.text.count(end, 0, at) for end in ("\n", _GOES_ON))
        start = max(self.text.rfind(end, 0, at) for end in ("\n", _GOES_ON)) + 1
        line = " ".join(re.split(f"[\n{_GOES_ON}]", self.text[start : start + 200])[0].split())[:70]
        problem = problem or (
            f"{line!r} is not read, as no MATLAB code is run. A case may hold numbers, arithmetic and conversions of "
            "columns; MATPOWER's savecase writes any case that way"
        )
        raise InputError(f"line {number}: {problem}")

    def statements(self) -> None:
        open_ifs = 0
        while self.take(r"[\s;,]*+") and self.at < len(self.text):
            if self.take(r"if\b"):
                open_ifs += self.condition() or self.skip_block() == "else"
            elif open_ifs and self.take(r"else\b"):
                open_ifs -= 1
                if self.skip_block() == "else":
                    self.refuse()
            elif open_ifs and self.take(r"end(?:if)?\b"):
                open_ifs -= 1
            elif self.take(r"return\b") or self.take(r"end(?:function)?\b[\s;]*+\Z"):
                return
            else:
                self.assignment()
                self.need(r"[;,\n]")
        if open_ifs:
            self.refuse("an 'if' has no 'end': the file is cut off or damaged")

    def condition(self) -> bool:
        value = self.numbers(self.expression())
        if value.size != 1 or np.isnan(value).any():
            self.refuse()
        self.need(r"(?=[;,\n])")
        return bool(value.item())

    def skip_block(self) -> str:
        """Move past a block that is switched off, and return the word that ends it."""
        brackets = blocks = 0
        for match in _BLOCK_WORD.finditer(self.text, self.at):
            word = match[0]
            brackets += (word in "([{") - (word in ")]}")
            ends = word.startswith("end") and word[3:] in ("", *_OPENERS)
            if not brackets and not blocks and (ends or word in ("else", "elseif")):
                self.at = match.end()
                return self.refuse() if word == "elseif" else word
            blocks += 0 if brackets else (word in _OPENERS) - ends
        self.refuse("an 'if' has no 'end': the file is cut off or damaged")

    def assignment(self) -> None:
        if self.take(r"define_constants\b"):
            for columns in _INDEX_FUNCTIONS.values():
                self.values |= {name: _scalar(number) for name, number in columns.items()}
        elif call := self.take(r"\[([\w~, \t\v]*+)\][ \t\v]*+=[ \t\v]*+(\w++)(?:\(\))?"):
            names, numbers = call[1].replace(",", " ").split(), _INDEX_FUNCTIONS.get(call[2], {}).values()
            if not 0 < len(names) <= len(numbers) or self.struct in names:
                self.refuse()
            self.values |= {name: _scalar(number) for name, number in zip(names, numbers, strict=False)}
        elif (name := self.need(_PATH)[0]) == self.struct:
            self.need(r"=[ \t]*+struct\b(?:\(\))?")
            self.values = {key: value for key, value in self.values.items() if not key.startswith(f"{name}.")}
            self.spend(len(self.values))
        elif self.take(r"\("):
            self.assign_part(name)
        else:
            self.need("=")
            self.target = name
            self.values[name] = self.expression()

    def assign_part(self, name: str) -> None:
        self.target, matrix = name, self.spent_on(self.numbers(self.values.get(name))).copy()
        part = self.subscripts(matrix)
        self.need("=")
        value = self.numbers(self.expression())
        if value.size != 1 and value.shape != matrix[part].shape:
            self.refuse("the two sides differ in size")
        matrix[part] = value
        self.values[name] = matrix

    def subscripts(self, matrix: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows and columns in ``(rows, columns)``, after its opening bracket."""
        axes = []
        for size, closing in zip(matrix.shape, (",", r"\)"), strict=True):
            axis = np.arange(1, size + 1) if self.take(":") else self.numbers(self.expression()).ravel()
            self.need(closing)
            if not ((axis >= 1) & (axis <= size) & (axis == np.floor(axis))).all():
                self.refuse(f"an index must be a whole number from 1 to {size}")
            axes.append(axis.astype(int) - 1)
        self.spend((len(axes[0]) + 1) * (len(axes[1]) + 1))
        return np.ix_(*axes)

    def numbers(self, value: object) -> np.ndarray:
        return value if isinstance(value, np.ndarray) else self.refuse()

    def spend(self, cells: int) -> None:
        self.cells_left -= cells
        if self.cells_left < 0:
            self.refuse(f"the file computes more than the limit of {_CELLS_PER_CHARACTER} values for each character")

    def spent_on(self, value: np.ndarray) -> np.ndarray:
        self.spend(value.size)
        return value

    def expression(self, in_row: bool = False) -> Any:
        """A sum. Within a row, as in MATLAB, ``1 -2`` is two values, and ``1 - 2`` and ``1-2`` are one."""
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            self.refuse(f"brackets are nested deeper than the limit of {_MAX_DEPTH}")
        value = self.product(in_row)
        while sign := self.take(r"(?<![ \t\v])[-+]|[-+](?=[ \t\v])" if in_row else "[-+]"):
            value = self.combine(value, sign[0], self.product(in_row))
        self.depth -= 1
        return value

    def product(self, in_row: bool) -> Any:
        value = self.signed(self.power, in_row)
        while operator := self.take(r"\.?[*/]"):
            value = self.combine(value, operator[0], self.signed(self.power, in_row))
        return value

    def signed(self, operand: Callable[[bool], Any], in_row: bool) -> Any:
        if not (sign := self.take("[-+]")):
            return operand(in_row)
        return self.combine(_scalar(-1 if sign[0] == "-" else 1), "*", operand(in_row))

    def power(self, in_row: bool) -> Any:
        value = self.operand(in_row)
        while operator := self.take(r"\.?\^"):
            value = self.combine(value, operator[0], self.signed(self.operand, in_row))
        return value

    def combine(self, first: object, operator: str, second: object) -> np.ndarray:
        left, right = self.numbers(first), self.numbers(second)
        one, other = left.size == 1, right.size == 1
        by_element = {"*": one or other, "/": other, "^": one and other}
        if not by_element.get(operator, one or other or left.shape == right.shape):
            self.refuse()
        return self.spent_on(_OPERATORS[operator[-1]](left, right))

    def operand(self, in_row: bool) -> Any:
        if number := self.take(_NUMBER):
            return _scalar(float(number[0].lower().replace("d", "e")))
        if text := self.take(_TEXT):
            return text[0][1:-1].replace(text[0][0] * 2, text[0][0])
        if self.take(r"\["):
            return self.matrix()
        if self.take(r"\{"):
            return [cell for _, row in self.rows("}") for cell in row]
        if self.take(r"\("):
            return self.enclosed()
        name = self.need(_PATH)[0]
        called = self.take(r"(?<![ \t\v])\(" if in_row else r"\(")
        if name in self.values:
            value = self.values[name]
            return self.numbers(value)[self.subscripts(value)] if called else value
        if called and name in _FUNCTIONS:
            return self.spent_on(_FUNCTIONS[name](self.numbers(self.enclosed())))
        return _scalar(_CONSTANTS[name]) if name in _CONSTANTS and not called else self.refuse()

    def enclosed(self) -> Any:
        value = self.expression()
        self.need(r"\)")
        return value

    def matrix(self) -> np.ndarray:
        rows = self.rows("]")
        for i, (at, row) in enumerate(rows):
            if len(row) != len(rows[0][1]):
                self.at = at
                self.refuse(f"{self.target}, row {i + 1} has {len(row)} values, but row 1 has {len(rows[0][1])}")
        return np.array([row for _, row in rows], dtype=float) if rows else np.empty((0, 0))

    def rows(self, closing: str) -> list[tuple[int, list[Any]]]:
        """Each row up to the closing bracket, with its place in the text."""
        rows, opened = [], self.at
        while self.take(r"[\s;]*+") and not self.take(re.escape(closing)):
            if self.at == len(self.text) or self.take(rf"{_PATH}[ \t]*+="):
                self.at = opened
                self.refuse(f"{self.target} has no closing bracket: the file is cut off or damaged")
            rows.append((self.at, self.plain_row() or self.computed_row(closing)))
        return rows

    def plain_row(self) -> list[float]:
        """The quick way, for a row of nothing but numbers."""
        match = _PLAIN_ROW.match(self.text, self.at)
        try:
            row = [float(cell) for cell in match[0].replace(",", " ").split()] if match else []
        except ValueError:
            return []
        self.at = match.end() if match and row else self.at
        return row

    def computed_row(self, closing: str) -> list[Any]:
        row = []
        while True:
            value = self.expression(in_row=True)
            is_name = closing == "}" and isinstance(value, str)
            if not is_name and self.numbers(value).size != 1:
                self.refuse()
            row.append(value if is_name else value.item())
            parted = self.take(",") or self.after_space() > self.at
            if self.take(rf"(?=[;\n{re.escape(closing)}])"):
                return row
            if not parted:
                self.refuse()
