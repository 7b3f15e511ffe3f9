"""Expressions of the macro language. Values are bool, float, str, tuple and list (an array)."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

from lark import Tree

from .options import read_float
from .source import MAX_NESTING

Value = bool | float | str | tuple | list

MAX_STEPS = 1_000_000


class MacroError(Exception):
    """A fault in a macro expression. The processor adds the file and line."""


def show(value: Value) -> str:
    """A value as `@{...}` writes it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value + 0.0:.15g}"
    if isinstance(value, str):
        return value
    inside = ", ".join(map(show, value))
    return f"[{inside}]" if isinstance(value, list) else f"({inside})"


def truth(value: Value) -> bool:
    if not isinstance(value, bool | float):
        raise MacroError(f"a condition must be a boolean or a number, not {show(value)[:40]!r}")
    return bool(value)


def _key(value: Value) -> tuple:
    """A hashable form under which values of different types are never equal."""
    return type(value), tuple(map(_key, value)) if isinstance(value, list | tuple) else value


def _size(value: Value, depth: int = 0) -> int:
    if depth > MAX_NESTING:
        raise MacroError(f"arrays are nested more than {MAX_NESTING} deep")
    if isinstance(value, list | tuple):
        return 1 + sum(_size(item, depth + 1) for item in value)
    return 1 + len(value) // 16 if isinstance(value, str) else 1


def _normcdf(x: float, mean: float = 0.0, sd: float = 1.0) -> float:
    return math.erfc((mean - x) / sd / math.sqrt(2)) / 2


def _normpdf(x: float, mean: float = 0.0, sd: float = 1.0) -> float:
    return math.exp(-(((x - mean) / sd) ** 2) / 2) / sd / math.sqrt(2 * math.pi)


_FROM_MATH = "exp log10 sin cos tan asin acos atan sqrt cbrt floor ceil trunc erf erfc gamma lgamma"
_NUMERIC: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in _FROM_MATH.split()},
    "log": lambda x: math.log(x),
    "ln": lambda x: math.log(x),
    "abs": abs,
    "max": max,
    "min": min,
    "mod": math.fmod,
    "sign": lambda x: (x > 0) - (x < 0),
    "round": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
    "normcdf": _normcdf,
    "normpdf": _normpdf,
}
_TYPES = {"boolean": bool, "real": float, "string": str, "tuple": tuple, "array": list}
_ORDER = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}
_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}


class Macros:
    """The macro variables and functions defined so far, and a budget for evaluating them."""

    def __init__(self) -> None:
        self.variables: dict[str, Value] = {}
        self.functions: dict[str, tuple[list[str], Tree]] = {}
        self.steps = 0
        self._depth = 0

    def spend(self, steps: float) -> None:
        self.steps += int(min(steps, MAX_STEPS + 1))
        if self.steps > MAX_STEPS:
            raise MacroError(f"macro expansion takes more than the limit of {MAX_STEPS:,} steps")

    def evaluate(self, tree: Tree) -> Any:
        self._depth += 1
        try:
            if self._depth > 3 * MAX_NESTING:
                raise MacroError(f"macro expressions are nested more than {3 * MAX_NESTING} deep")
            value = getattr(self, f"_{tree.data}")(*tree.children)
            self.spend(_size(value) if tree.data != "index" else 1)
            return value
        except (ArithmeticError, ValueError, TypeError) as error:
            raise MacroError(f"cannot evaluate this macro expression ({error})") from None
        finally:
            self._depth -= 1

    def iterate(self, names: list[str], over: Tree, condition: Tree | None) -> Iterator[Value]:
        """Bind `names` to each entry of an array that meets `condition`, and yield the entry."""
        entries = self.evaluate(over)
        if not isinstance(entries, list):
            raise MacroError(f"a loop runs over an array, not {show(entries)[:40]!r}")
        for entry in entries:
            self.spend(1)
            if len(names) > 1 and not (isinstance(entry, tuple) and len(entry) == len(names)):
                raise MacroError(f"{show(entry)[:40]} is not a tuple of {len(names)} values")
            self.variables.update(zip(names, entry if len(names) > 1 else [entry], strict=True))
            if condition is None or truth(self.evaluate(condition)):
                yield entry

    def _value(self, tree: Tree) -> Value:
        return self.evaluate(tree)

    def _number(self, text: str) -> float:
        return read_float(text)

    def _string(self, text: str) -> str:
        return text[1:-1]

    def _name(self, name: str) -> Value:
        if name in self.variables:
            return self.variables[name]
        if name.lower() in ("true", "false"):
            return name.lower() == "true"
        if name.lower() in ("inf", "nan"):
            return float(name)
        raise MacroError(f"unknown macro variable {str(name)!r}; define it, or pass `defines=`")

    def _array(self, items: Tree | None) -> list[Value]:
        return [self.evaluate(item) for item in items.children] if items else []

    def _tuple(self, first: Tree, rest: Tree | None) -> tuple[Value, ...]:
        return (self.evaluate(first), *self._array(rest))

    def _either(self, left: Tree, right: Tree) -> bool:
        return truth(self.evaluate(left)) or truth(self.evaluate(right))

    def _both(self, left: Tree, right: Tree) -> bool:
        return truth(self.evaluate(left)) and truth(self.evaluate(right))

    def _member(self, item: Tree, among: Tree) -> bool:
        entries = self.evaluate(among)
        if not isinstance(entries, list | tuple):
            raise MacroError("`in` needs an array or a tuple on its right")
        return _key(self.evaluate(item)) in map(_key, entries)

    def _range(self, *parts: Tree | None) -> list[float]:
        first, *middle, last = (self.evaluate(part) for part in parts if part is not None)
        step = middle[0] if middle else 1.0
        count = max(math.floor((last - first) / step + 1e-10) + 1, 0)
        self.spend(count)
        return [first + i * step for i in range(count)]

    def _unary(self, sign: str, tree: Tree) -> Value:
        value = self.evaluate(tree)
        if sign == "!":
            return not truth(value)
        if not isinstance(value, float):
            raise MacroError(f"`{sign}` needs a number")
        return -value if sign == "-" else value

    def _cast(self, token: str, tree: Tree) -> Value:
        kind, value = token.strip("() "), self.evaluate(tree)
        if kind == "string":
            return show(value)
        entries = value if isinstance(value, list | tuple) else [value]
        if kind in ("array", "tuple"):
            return _TYPES[kind](entries)
        if len(entries) != 1:
            raise MacroError(f"only an array of one entry can be cast to {kind}")
        if kind == "bool" and str(entries[0]).lower() in ("true", "false"):
            return str(entries[0]).lower() == "true"
        return float(entries[0]) if kind == "real" else bool(float(entries[0]))

    def _binary(self, left: Tree, sign: str, right: Tree) -> Value:
        a, b = self.evaluate(left), self.evaluate(right)
        types = type(a), type(b)
        if sign in ("==", "!="):
            return (_key(a) == _key(b)) == (sign == "==")
        if sign in _ORDER and types in ((float, float), (str, str)):
            return _ORDER[sign](a, b)
        if sign in _ARITHMETIC and types == (float, float):
            return _ARITHMETIC[sign](a, b)
        if sign == "+" and types in ((str, str), (list, list)):
            return a + b
        if sign in ("-", "&") and types == (list, list):
            keys = set(map(_key, b if sign == "-" else a))
            return [x for x in (a if sign == "-" else b) if (_key(x) in keys) == (sign == "&")]
        if sign == "|" and types == (list, list):
            keys = set(map(_key, a))
            return a + list({_key(x): x for x in b if _key(x) not in keys}.values())
        if sign == "*" and types == (list, list):
            return self._product(a, b)
        if sign == "^" and types == (list, float) and b >= 1 and b.is_integer():
            result = a
            for _ in range(int(b) - 1):
                result = self._product(result, a)
            return result
        raise MacroError(f"cannot apply `{sign}` to {show(a)[:40]!r} and {show(b)[:40]!r}")

    def _product(self, a: list[Value], b: list[Value]) -> list[tuple[Value, ...]]:
        self.spend(1 + _size(a) * len(b) + _size(b) * len(a))
        rows, columns = ([x if isinstance(x, tuple) else (x,) for x in side] for side in (a, b))
        return [x + y for x, y in itertools.product(rows, columns)]

    def _index(self, tree: Tree, items: Tree) -> Value:
        named = tree.data == "name"
        value = self._name(str(tree.children[0])) if named else self.evaluate(tree)
        if not isinstance(value, list | str | tuple):
            raise MacroError(f"cannot index {show(value)}")
        given = self._array(items)
        picked = []
        for index in (i for part in given for i in (part if isinstance(part, list) else [part])):
            if not (isinstance(index, float) and index.is_integer() and 1 <= index <= len(value)):
                raise MacroError(f"index {show(index)[:40]} is not among 1 to {len(value)}")
            picked.append(value[int(index) - 1])
            self.spend(_size(picked[-1]))
        if isinstance(value, str):
            return "".join(picked)
        return picked[0] if len(picked) == 1 else picked

    def _filter(self, head: Tree, condition: Tree) -> list[Value]:
        if head.data != "member":
            raise MacroError("a filter reads `[name in array when condition]`")
        target, over = head.children
        names = [
            str(found.children[0])
            for found in target.iter_subtrees_topdown()
            if found.data == "name"
        ]
        return list(self.iterate(names, over, condition))

    def _comprehension(self, body: Tree, loop: Tree) -> list[Value]:
        names, over, condition = loop.children
        return [
            self.evaluate(body) for _ in self.iterate([*map(str, names.children)], over, condition)
        ]

    def _call(self, name: str, items: Tree | None) -> Value:
        builtin = name.lower()
        if builtin == "defined" and items and items.children[0].data == "name":
            asked = str(items.children[0].children[0])
            return asked in self.variables or asked in self.functions
        values: list = self._array(items)
        if name in self.functions:
            names, body = self.functions[name]
            if len(names) != len(values):
                raise MacroError(f"{name} takes {len(names)} arguments, not {len(values)}")
            outer = self.variables
            self.variables = outer | dict(zip(names, values, strict=True))
            self.spend(len(outer) // 16)
            try:
                return self.evaluate(body)
            finally:
                self.variables = outer
        if builtin in _NUMERIC:
            return float(_NUMERIC[builtin](*values))
        if len(values) == 1:
            if builtin == "length":
                return float(len(values[0]))
            if builtin in ("isempty", "empty"):
                return len(values[0]) == 0
            if builtin == "sum":
                return float(sum(values[0]))
            if builtin.startswith("is") and builtin[2:] in _TYPES:
                return type(values[0]) is _TYPES[builtin[2:]]
        raise MacroError(f"unknown macro function {str(name)!r} of {len(values)} arguments")
