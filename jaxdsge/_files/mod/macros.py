"""The macro processor: `@#` directives and `@{...}` substitutions, applied before parsing."""

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import lark
import numpy as np

from ..._errors import ModelError, unknown_name
from .macro_values import MAX_STEPS, MacroError, Macros, Value, show, truth
from .source import MAX_CHARACTERS, MAX_NESTING, Place, Source, complaint, grammar, read_text

_DIRECTIVE = re.compile(r" *@# *([A-Za-z]*)")
_SUBSTITUTION = re.compile(r'@\{((?:"[^"]*"|[^}"])*+)(\}?)')
_CONTINUED = re.compile(r"\\\\ *(//.*)?$")
_CLOSERS = {"if": "endif", "ifdef": "endif", "ifndef": "endif", "for": "endfor"}


@dataclass
class _Line:
    """Plain text (no `word`), or a directive with the lines under it and its `@#else`."""

    word: str
    text: str
    place: Place
    body: list["_Line"] = field(default_factory=list)
    otherwise: "_Line | None" = None


def expand(path: Path, defines: Mapping[str, object]) -> Source:
    """The file with its macros expanded. `defines` win over the file's own `@#define`."""
    processor = _Processor(path, {name: _from_python(name, x) for name, x in defines.items()})
    processor.include(path)
    for name in defines:
        if name not in processor.mentioned:
            raise unknown_name(
                name, sorted(processor.macros.variables.keys() - defines), "macro variable"
            )
    return Source(processor.pieces)


def macro_value(text: str) -> Value:
    """The value of a macro expression given on a command line; a bare word is a string."""
    try:
        return Macros().evaluate(_parser().parse(text, start="value"))
    except (MacroError, lark.UnexpectedInput):
        return text


def _parser() -> lark.Lark:
    return grammar("macro", ("value", "definition", "loop"))


def _from_python(name: str, value: object) -> Value:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, list | tuple | range):
        entries = [_from_python(name, entry) for entry in value]
        return tuple(entries) if isinstance(value, tuple) else entries
    raise ModelError(f"defines[{name!r}] must be a number, string, list or tuple, not {value!r}.")


def _outline(text: str, file: str) -> list[_Line]:
    """The lines of a file, with loops and branches nested."""
    top = _Line("", "", Place(file, 1))
    stack = [(top, top)]  # each open directive, and its branch that is being filled
    lines = enumerate(text.split("\n"), 1)
    for number, content in lines:
        opener, branch = stack[-1]
        found = _DIRECTIVE.match(content)
        if not found:
            branch.body.append(_Line("", content + "\n", Place(file, number)))
            continue
        parts = [content[found.end() :]]
        while more := _CONTINUED.search(parts[-1]):
            parts[-1:] = parts[-1][: more.start()], next(lines, (0, ""))[1]
        line = _Line(found[1].lower() or "?", " ".join(parts), Place(file, number, found.end() + 1))
        if line.word in ("else", "elseif", "endif", "endfor"):
            wanted = "endfor" if line.word == "endfor" else "endif"
            after_else = branch.word == "else" and line.word != "endif"
            if _CLOSERS.get(opener.word) != wanted or after_else:
                raise line.place.error(f"this @#{line.word} matches no open directive.")
            stack.pop()
            if line.word != wanted:
                branch.otherwise = line
                stack.append((opener, line))
            continue
        branch.body.append(line)
        if line.word in _CLOSERS:
            stack.append((line, line))
    if len(stack) > 1:
        opener = stack[-1][0]
        raise opener.place.error(f"this @#{opener.word} has no @#{_CLOSERS[opener.word]}.")
    return top.body


class _Processor:
    def __init__(self, path: Path, defines: dict[str, Value]) -> None:
        self.macros = Macros()
        self.macros.variables.update(defines)
        self.defines = defines
        self.folders = [path.parent]
        self.pieces: list[tuple[str, Place]] = []
        self.mentioned: set[str] = set()
        self.including: list[Path] = []
        self.outlines: dict[Path, list[_Line]] = {}
        self.trees: dict[tuple[str, str], lark.Tree] = {}
        self.length = self.depth = 0

    def include(self, path: Path) -> None:
        if path not in self.outlines:
            text = read_text(path)
            self.outlines[path] = _outline(text, str(path))
            if self.defines:
                macro_text = " ".join(re.findall(r"@[#{](?:.*\\\\ *\n)*.*", text))
                self.mentioned.update(re.findall(r"\w+", macro_text))
            if not self.including:
                self.first_line_options(text.lstrip().partition("\n")[0])
        self.including.append(path.resolve())
        self.run(self.outlines[path])
        self.including.pop()

    def first_line_options(self, line: str) -> None:
        """A first line `// --+ options: -Dname=value +--` stands for Dynare's command line."""
        if re.match(r"// *--\+ *options:", line):
            for name, value in re.findall(r"[ ,:]-D(\w+)(?:=([^ ,]+))?", line):
                self.macros.variables.setdefault(name, macro_value(value or "1"))
            self.folders += [self.folders[0] / x for x in re.findall(r"[ ,:]-I([^ ,]+)", line)]

    def run(self, lines: list[_Line]) -> None:
        self.depth += 1
        for line in lines:
            try:
                if self.depth > MAX_NESTING:
                    raise MacroError(f"macros are nested more than the limit of {MAX_NESTING} deep")
                self.macros.spend(2)
                if line.word:
                    self.obey(line)
                else:
                    self.substitute(line)
            except MacroError as error:
                raise line.place.error(f"{error}.") from None
        self.depth -= 1

    def parse(self, text: str, place: Place, start: str = "value") -> Any:
        if (text, start) not in self.trees:
            try:
                self.trees[text, start] = _parser().parse(text.rstrip("; "), start=start)
            except lark.UnexpectedInput as error:
                offset, message = complaint(error, text)
                raise place._replace(column=place.column + offset).error(message) from None
        return self.trees[text, start]

    def value(self, line: _Line) -> Value:
        return self.macros.evaluate(self.parse(line.text, line.place))

    def write(self, text: str, place: Place) -> None:
        self.length += len(text)
        if self.length > MAX_CHARACTERS:
            raise MacroError(f"the text grows past the limit of {MAX_CHARACTERS:,} characters")
        self.pieces.append((text, place))

    def substitute(self, line: _Line) -> None:
        file, number, _ = line.place
        done = 0
        for found in _SUBSTITUTION.finditer(line.text):
            place = Place(file, number, found.start() + 1)
            try:
                if not found[2]:
                    raise MacroError("this @{ is not closed")
                inside = place._replace(column=place.column + 2)
                text = show(self.macros.evaluate(self.parse(found[1], inside)))
            except (MacroError, ModelError) as error:
                commented = re.search("//|%", line.text[: found.start()])
                if commented and self.macros.steps <= MAX_STEPS:
                    break
                raise place.error(f"{error}.") if isinstance(error, MacroError) else error from None
            self.write(line.text[done : found.start()], Place(file, number, done + 1))
            self.write(text, place)
            done = found.end()
        self.write(line.text[done:], Place(file, number, done + 1))

    def obey(self, line: _Line) -> None:
        if line.word == "define":
            self.define(*self.parse(line.text, line.place, "definition").children)
        elif line.word == "for":
            names, over, condition = self.parse(line.text, line.place, "loop").children
            for _ in self.macros.iterate([*map(str, names.children)], over, condition):
                self.run(line.body)
        elif line.word in _CLOSERS:
            branch: _Line | None = line
            while branch and not self.holds(branch):
                branch = branch.otherwise
            if branch:
                self.run(branch.body)
        elif line.word == "include":
            self.include(self.find(show(self.value(line))))
        elif line.word == "includepath":
            self.folders.append(self.folders[0] / show(self.value(line)).replace("\\", "/"))
        elif line.word == "error":
            raise MacroError(f"the file stops with @#error: {show(self.value(line))}")
        elif line.word not in ("echo", "echomacrovars", "line"):
            raise MacroError(f"unknown directive @#{line.word}")

    def define(self, name: str, arguments: lark.Tree | None, body: lark.Tree | None) -> None:
        name = str(name)
        if arguments is not None and body is not None:
            self.macros.functions[name] = [*map(str, arguments.children)], body
        elif name not in self.defines:
            self.macros.variables[name] = 1.0 if body is None else self.macros.evaluate(body)
        elif body is not None and isinstance(given := self.defines[name], bool | float):
            # In macros true differs from 1, so an override takes the type that the file uses.
            if body.data == "number":
                self.macros.variables[name] = float(given)
            elif body.data == "name" and body.children[0] in ("true", "false"):
                self.macros.variables[name] = bool(given)

    def holds(self, branch: _Line) -> bool:
        if branch.word == "else":
            return True
        try:
            if branch.word in ("if", "elseif"):
                return truth(self.value(branch))
            asked = self.parse(branch.text, branch.place).children[0]
            if asked.data != "name":
                raise MacroError(f"@#{branch.word} takes a name")
        except MacroError as error:
            raise branch.place.error(f"{error}.") from None
        known = self.macros.variables.keys() | self.macros.functions.keys()
        return (asked.children[0] in known) == (branch.word == "ifdef")

    def find(self, name: str) -> Path:
        self.macros.spend(100 * len(self.folders))
        for folder in (*self.folders, self.including[-1].parent):
            path = folder / name.replace("\\", "/")
            try:
                found = path.is_file()
            except OSError:
                found = False
            if found and path.resolve() in self.including:
                chain = " -> ".join(p.name for p in (*self.including, path))
                raise MacroError(f"the includes form a cycle: {chain}")
            if found:
                return path
        raise MacroError(f"cannot find the included file {name[:200]!r} in {self.folders[0]}")
