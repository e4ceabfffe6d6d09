"""From text to an expression tree. Python's parser reads the text; nothing executes it."""

import ast
import math
import re
import warnings
from collections.abc import Collection

from ..errors import InputError, unknown
from .tree import CONSTANTS, FUNCTIONS, VARIABLES, ZERO, Node, number

MAX_LENGTH = 100_000  #: characters
MAX_NESTING = 60  #: operations inside one another; a row such as a + b - c counts once
MAX_ROW = 1000  #: operands in one row

_TOO_DEEP = (
    f"An expression may nest {MAX_NESTING} operations and join {MAX_ROW} terms in a row; "
    "this one has more."
)
_COMMA_ADVICE = "Write decimals with a point: 0.5, not 0,5."

# What text pasted from a paper or a word processor holds. Replacing ^ before parsing gives it the
# precedence of **.
_SPELLINGS = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "π": "pi"}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "\ufeff": ""}
)
_CHARACTER_ADVICE = {
    "&": " Write 'and'.",
    "|": " Write 'or', or abs(...).",
    "~": " Write 'not'.",
    "?": " Write where(condition, a, b).",
    **dict.fromkeys("²³", " Write powers as x^2."),
    **dict.fromkeys("[]{}", " Use round brackets, and x, y, z for the coordinates."),
}
_BINARY: dict[type, tuple[str, str]] = {
    ast.Add: ("sum", "+"),
    ast.Sub: ("sum", "-"),
    ast.Mult: ("product", "*"),
    ast.Div: ("product", "/"),
    ast.Mod: ("remainder", "%"),
    ast.Pow: ("power", "**"),
}
_COMPARISONS: dict[type, str] = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}


def parse(text: str, parameters: Collection[str] = ()) -> Node:
    """The tree of `text`, or an `InputError` that quotes it and names the fault."""
    if not isinstance(text, str):
        raise InputError(f"An expression must be text, not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"An expression may have {MAX_LENGTH} characters; this one has {len(text)}."
        )
    source = " ".join(text.translate(_SPELLINGS).split())
    if not source:
        raise InputError("The expression is empty.")
    try:
        return _convert(_python_tree(source), source, parameters, depth=0)
    except InputError as error:
        raise InputError(f"In the expression {_shorten(text)!r}: {error}") from None


def _shorten(text: str) -> str:
    return text if len(text) <= 70 else text[:67] + "..."


def _python_tree(source: str) -> ast.expr:
    if stray := re.search(r"[^A-Za-z0-9_ .,()+\-*/%<>=!]", source):
        advice = _CHARACTER_ADVICE.get(stray[0], "")
        raise InputError(f"The character {stray[0]!r} has no meaning here.{advice}")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(_TOO_DEEP) from None
    except SyntaxError as error:
        raise InputError(_explain(error, source)) from None


def _explain(error: SyntaxError, source: str) -> str:
    if "too many nested" in error.msg:
        return _TOO_DEEP
    if source.count("(") != source.count(")"):
        return "The brackets do not match."
    if re.search(r"\d,0\d", source):
        return _COMMA_ADVICE
    if re.search(r"(?<![<>=!])=(?!=)", source):
        return "Give only the right-hand side; to compare, write ==, <= or >=."
    if re.search(r"(\b[\d.]+|\)) ?(?![eE][-+]?\d|(and|or)\b)[A-Za-z]", source):
        return "An operator is missing: write 2*x, not 2x."
    rest = source[error.offset - 1 :] if error.offset else ""
    return f"It cannot be read from {_shorten(rest)!r} on." if rest else "It ends too early."


def _convert(node: ast.expr, source: str, parameters: Collection[str], depth: int) -> Node:
    if depth > MAX_NESTING:
        raise InputError(_TOO_DEEP)

    def branch(kind: str, operands: list[ast.expr], operators: list[str]) -> Node:
        if len(operands) > MAX_ROW:
            raise InputError(_TOO_DEEP)
        converted = [_convert(operand, source, parameters, depth + 1) for operand in operands]
        return Node(kind, tuple(converted), tuple(operators))

    match node:
        case ast.Constant(value=int() | float() as value):
            return number(float(value) if value < 2**1024 - 2**970 else math.inf)
        case ast.Name(id=name):
            return _named(name, parameters)
        case ast.UnaryOp(op=ast.UAdd()):
            return _convert(node.operand, source, parameters, depth + 1)
        case ast.UnaryOp(op=ast.USub()):
            return branch("negative", [node.operand], [])
        case ast.UnaryOp(op=ast.Not()):
            operand = _convert(node.operand, source, parameters, depth + 1)
            return Node("comparison", (operand, ZERO), ("==",))
        case ast.BinOp() if type(node.op) in _BINARY:
            return branch(*_row(node))
        case ast.BoolOp():
            word = "and" if isinstance(node.op, ast.And) else "or"
            return branch(word, node.values, [word] * (len(node.values) - 1))
        case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
            symbols = [_COMPARISONS[type(op)] for op in node.ops]
            return branch("comparison", [node.left, *node.comparators], symbols)
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            _check_call(name, node.args, source)
            return branch(name, node.args, [])
    raise InputError(_refusal(node, source))


def _row(node: ast.BinOp) -> tuple[str, list[ast.expr], list[str]]:
    """Unroll ((a + b) - c) + d into its kind, operands and operators."""
    kind = _BINARY[type(node.op)][0]
    operands, operators = [], []
    left: ast.expr = node
    while isinstance(left, ast.BinOp) and _BINARY.get(type(left.op), ("",))[0] == kind:
        operands.append(left.right)
        operators.append(_BINARY[type(left.op)][1])
        left = left.left
    return kind, [left, *reversed(operands)], operators[::-1]


def _named(name: str, parameters: Collection[str]) -> Node:
    if name in parameters:
        return Node("parameter", name=name)
    if name in VARIABLES:
        return Node(name)
    if name in CONSTANTS:
        return number(CONSTANTS[name])
    if name in FUNCTIONS:
        raise InputError(f"{name} is a function: write {name}(...).")
    names = [*VARIABLES, *CONSTANTS, *parameters]
    if name.lower() in names:
        raise InputError(f"Unknown name {name!r}. Did you mean {name.lower()!r}?")
    raise unknown("name", _shorten(name), names)


def _check_call(name: str, arguments: list[ast.expr], source: str) -> None:
    if name in VARIABLES or name in CONSTANTS:
        raise InputError(f"An operator is missing: write {name}*(...).")
    if name not in FUNCTIONS:
        meant = {"ln": "log", "minimum": "min", "maximum": "max"}.get(name, name.lower())
        if meant in FUNCTIONS:
            raise InputError(f"Unknown function {name!r}. Did you mean {meant!r}?")
        raise unknown("function", _shorten(name), FUNCTIONS)
    wanted, given = FUNCTIONS[name][1], len(arguments)
    decimal_comma = any(
        re.fullmatch(r"\d,\d", source[argument.col_offset - 2 : argument.col_offset + 1])
        for argument in arguments[1:]
    )
    if given < 2 if wanted is None else given != wanted:
        count = {None: "2 or more arguments", 1: "1 argument"}.get(wanted, f"{wanted} arguments")
        advice = f" {_COMMA_ADVICE}" if decimal_comma else ""
        raise InputError(f"{name} takes {count}, not {given}.{advice}")
    if wanted is None and given > 2 and decimal_comma:
        raise InputError(
            f"A comma between digits in {name}(...) is ambiguous. {_COMMA_ADVICE} "
            "Put a space after a comma that separates arguments."
        )


def _refusal(node: ast.expr, source: str) -> str:
    match node:
        case ast.Tuple(elts=[_, *_]):
            return f"A comma only separates a function's arguments. {_COMMA_ADVICE}"
        case ast.IfExp():
            return "Write where(condition, a, b) instead of if and else."
        case ast.BinOp(op=ast.FloorDiv()):
            return "Write floor(a/b) instead of a//b."
        case ast.Attribute() | ast.Call(func=ast.Attribute()):
            return "Names take no prefix: write sin(pi*x), not np.sin(np.pi*x)."
        case ast.Call(keywords=[]):
            return "An operator is missing before a bracket: write 2*(x + 1), not 2(x + 1)."
    return f"{_shorten(source[node.col_offset : node.end_col_offset])!r} is not real arithmetic."
