"""A jaxpr, cut into pieces that the host runs one after another.

The host takes over each stage, and each call, loop or branch that holds one. So a loop's body
compiles beside the code around it, a branch compiles when it is first taken, and between
iterations there is time to show progress, to keep a time limit and to notice Ctrl-C.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
from jax.core import AbstractValue
from jax.extend import core

from jaxdsge.kernels import _iteration, _jaxprs, _profile

from .._errors import concrete
from .._progress import is_watched, note_progress, out_of_time
from .executables import Piece, not_kept, usable_options

STAGE = "jaxdsge_stage_"  # how the name of a call begins, if it is a stage
_MOST_GROWTH = 4  # of a brief stage's results. A derivative stays within that, and `vmap` does not
# The operations that only call a jaxpr, and the name under which each holds it.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}

# The most numbers that a piece may compute and yet be left unoptimised, which compiles in a third
# of the time. They cost about 0.1 ms, or 2 ms in a call that iterates for far longer than that.
BRIEF, BRIEF_BESIDE_ITERATION = 30_000, 10_000_000
_USUAL_ITERATIONS = 5  # over which the pieces in a loop share that
_SHORT = 1000  # numbers in an array, too few to gain from being vectorised

Atom = core.Var | core.Literal
# From a list of arrays to another. It may empty the first, so that its memory can be freed.
Function = Callable[[list], list]


def brief_name(results: Iterable[AbstractValue]) -> str:
    """The name of a brief stage, which holds the size of its `results` through any transform."""
    return f"{STAGE}{_size(results)}"


def _is_still_brief(name: str, results: Iterable[AbstractValue]) -> bool:
    size = name.startswith(STAGE) and name.removeprefix(STAGE)
    return bool(size) and _size(results) <= _MOST_GROWTH * int(size)


def _size(results: Iterable[AbstractValue]) -> int:
    return sum(getattr(x, "size", 1) for x in results)


class Compiler:
    """Makes a `Function` of a jaxpr. Its pieces start to compile at once.

    Each method takes `brief`, the most numbers that a piece may compute without being optimised.
    """

    def __init__(self, options: _profile.CompilerOptions) -> None:
        self.options, self.pieces = options, 0
        self._functions: dict[int, tuple[core.ClosedJaxpr, Function]] = {}
        self._holds: dict[int, tuple[core.Jaxpr, bool]] = {}

    def __call__(self, closed: core.ClosedJaxpr, brief: float, whole: bool = False) -> Function:
        if id(closed) not in self._functions:
            function = self.piece(closed, brief) if whole else _Program(closed, self, brief)
            self._functions[id(closed)] = closed, function
        return self._functions[id(closed)][1]

    def is_on_host(self, operation: core.JaxprEqn) -> bool:
        name, params = operation.primitive.name, operation.params
        if name == "jit" and params["name"].startswith((STAGE, _iteration.REPORT)):
            return True
        if name == "while" and params["cond_jaxpr"].out_avals[0].shape:  # under `vmap`
            return False
        known = name in (*_CALLS, "while", "cond")
        known &= not params.get("branches_platforms")
        return known and any(map(self._holds_stage, core.jaxprs_in_params(params)))

    def on_host(self, operation: core.JaxprEqn, brief: float) -> Function:
        name, params = operation.primitive.name, operation.params
        if name == "while":
            return self._loop(operation, max(BRIEF, brief / _USUAL_ITERATIONS))
        if name == "cond":
            branches = [_Deferred(self, branch, brief) for branch in params["branches"]]
            return functools.partial(_run_branch, branches)
        if params.get("name") == _iteration.REPORT:
            return _report
        return self.called(params[_CALLS[name]], params.get("name", ""), brief)

    def called(self, closed: core.ClosedJaxpr, name: str, brief: float) -> Function:
        """The function for a call with this `name`, which may be a brief stage's."""
        brief = math.inf if _is_still_brief(name, closed.out_avals) else brief
        return self(closed, brief, whole=not self._holds_stage(closed.jaxpr))

    def _loop(self, operation: core.JaxprEqn, brief: float) -> Function:
        """A loop that only reports is one piece, and so quicker, unless somebody is watching."""
        params = operation.params

        def version(on_host: bool) -> Function:
            if on_host:
                parts = self(params["body_jaxpr"], brief), self(params["cond_jaxpr"], brief)
                counts = params["body_nconsts"], params["cond_nconsts"]
                return functools.partial(_run_loop, *parts, *counts)
            loop = functools.partial(operation.primitive.bind, **params)
            whole = jax.make_jaxpr(loop)(*(x.aval for x in operation.invars))
            return self.piece(whole, brief)

        staged = any(name.startswith(STAGE) for name in _jaxprs.calls(params["body_jaxpr"].jaxpr))
        if staged:
            return version(True)
        versions = [_Deferred(version, on_host) for on_host in (False, True)]
        versions[is_watched()].function()
        return functools.partial(_run_as_watched, versions)

    def piece(self, closed: core.ClosedJaxpr, brief: float) -> Piece:
        """With no more optimisation than it can repay."""
        profile, (largest, total) = _profile.device_profile(), _jaxprs.work(closed.jaxpr)
        self.pieces += 1
        if total <= brief:
            return Piece(closed, usable_options(profile.unoptimized_options))
        short = largest <= _SHORT
        return Piece(closed, usable_options(profile.quick_options) if short else self.options)

    def _holds_stage(self, jaxpr: core.Jaxpr) -> bool:
        if id(jaxpr) not in self._holds:
            self._holds[id(jaxpr)] = jaxpr, any(map(self.is_on_host, jaxpr.eqns))
        return self._holds[id(jaxpr)][1]


class _Deferred:
    """The function `make(*args)`, which is compiled when it is first needed."""

    def __init__(self, make: Callable[..., Function], *args: object) -> None:
        self._make = functools.partial(make, *args)
        self._made: Function | None = None

    def function(self) -> Function:
        self._made = self._made or self._make()
        return self._made

    def __call__(self, inputs: list) -> list:
        return self.function()(inputs)

    def __reduce__(self) -> tuple:
        return functools.partial, (self._made or not_kept,)


def _run_branch(branches: Sequence[Function], inputs: list) -> list:
    return branches[int(inputs.pop(0))](inputs)


def _run_as_watched(versions: Sequence[Function], inputs: list) -> list:
    return versions[is_watched()](inputs)


def _run_loop(body: Function, unfinished: Function, n_body: int, n_test: int, inputs: list) -> list:
    """`lax.while_loop`. Its first iteration runs even if the time is up."""
    of_test, of_body = inputs[:n_test], inputs[n_test : n_test + n_body]
    state, started = inputs[n_test + n_body :], False
    inputs.clear()
    while concrete(unfinished([*of_test, *state])[0]) and not (started and out_of_time()):
        state[:0], started = of_body, True
        state = body(state)
    return state


def _report(inputs: list) -> list:
    count, error = concrete(inputs[:2])
    note_progress(f"iteration {count.max()}, error {error.max():.2g}")
    return []


class _Step(NamedTuple):
    """A function, and its inputs, its outputs and those that nothing reads later, each by `id`."""

    function: Function
    inputs: list[int]
    outputs: list[int]
    spent: set[int]


class _Program:
    """Each operation for the host, after a piece with those that it is the first to need."""

    def __init__(self, closed: core.ClosedJaxpr, compiler: Compiler, brief: float) -> None:
        jaxpr = _without_copies(closed.jaxpr)
        closed = core.ClosedJaxpr(jaxpr, closed.consts)
        self._closed = closed  # whose variables the names stand for
        self._inputs, self._outputs = _names(jaxpr.invars), _names(jaxpr.outvars)
        self._steps: list[_Step] = []
        needed = set(self._outputs)
        for function, inputs, outputs in reversed(_cut(closed, compiler, brief)):
            read, written = _names(inputs), _names(outputs)
            self._steps.insert(0, _Step(function, read, written, {*read, *written} - needed))
            needed.update(read)
        self._unread = set(self._inputs) - needed

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_closed": None}

    def __call__(self, inputs: list) -> list:
        values = dict(zip(self._inputs, inputs, strict=True))
        inputs.clear()
        for name in self._unread:
            del values[name]
        for function, read, written, spent in self._steps:
            inputs = [values[name] for name in read]
            for name in spent:
                values.pop(name, None)
            found = zip(written, function(inputs), strict=True)
            values.update((name, x) for name, x in found if name not in spent)
            del found
        return [values[name] for name in self._outputs]


def _without_copies(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """`jaxpr`, less the operations that only a derivative would notice, such as `stop_gradient`.

    A piece would copy their inputs, and many would have nothing else to do.
    """
    originals: dict[int, Atom] = {}
    operations = []

    def original(atoms: Iterable[Atom]) -> list[Atom]:
        return [originals.get(id(x), x) for x in atoms]

    for operation in jaxpr.eqns:
        inputs = original(operation.invars)
        if (places := _copied(operation)) is None:
            operations.append(operation.replace(invars=inputs))
        else:
            originals.update(
                zip(_names(operation.outvars), (inputs[i] for i in places), strict=True)
            )
    return jaxpr.replace(eqns=operations, outvars=original(jaxpr.outvars))


def _copied(operation: core.JaxprEqn) -> list[int] | None:
    """The place of each result among the inputs, if it only returns some of them."""
    if operation.primitive.name == "stop_gradient":
        return [0]
    if operation.primitive.name != "custom_jvp_call":
        return None
    called = _without_copies(operation.params["call_jaxpr"].jaxpr)
    inputs, outputs = _names(called.invars), _names(called.outvars)
    return list(map(inputs.index, outputs)) if set(outputs) <= set(inputs) else None


def _cut(
    closed: core.ClosedJaxpr, compiler: Compiler, brief: float
) -> list[tuple[Function, Sequence[Atom], Sequence[Atom]]]:
    """The functions in order, each with its inputs and outputs."""
    jaxpr = closed.jaxpr
    stages = list(filter(compiler.is_on_host, jaxpr.eqns))
    hosted = [compiler.on_host(x, brief) for x in stages]  # first, as they take longest to compile
    groups, last_read = _group_operations(jaxpr, stages)
    constants = dict(zip(_names(jaxpr.constvars), closed.consts, strict=True))
    at_hand = set(_names(jaxpr.invars))
    parts: list[tuple[Function, Sequence[Atom], Sequence[Atom]]] = []
    for i, operations in enumerate(groups):
        # Whatever a stage reads or the caller gets must be an array, even if it is a constant.
        wanted = stages[i].invars if i < len(stages) else jaxpr.outvars
        made = [x for operation in operations for x in operation.outvars]
        outputs = [x for x in wanted if id(x) not in at_hand]
        outputs = _distinct([*outputs, *(x for x in made if last_read.get(id(x), i) > i)])
        if outputs:
            own = set(_names(made))
            read = _distinct([*(x for operation in operations for x in operation.invars), *outputs])
            read = [x for x in read if isinstance(x, core.Var) and id(x) not in own]
            fixed = [x for x in read if id(x) in constants]
            inputs = [x for x in read if id(x) not in constants]
            part = jaxpr.replace(constvars=fixed, invars=inputs, eqns=operations, outvars=outputs)
            between = core.ClosedJaxpr(part, [constants[id(x)] for x in fixed])
            parts.append((compiler.piece(between, brief), inputs, outputs))
            at_hand.update(_names(outputs))
        if i < len(stages):
            parts.append((hosted[i], wanted, stages[i].outvars))
            at_hand.update(_names(stages[i].outvars))
    return parts


def _group_operations(
    jaxpr: core.Jaxpr, stages: Sequence[core.JaxprEqn]
) -> tuple[list[list[core.JaxprEqn]], dict[int, int]]:
    """The operations to run before each stage and after the last, and each value's last reader.

    Each runs as late as it can, so that there are few pieces and few values between them.
    """
    groups: list[list[core.JaxprEqn]] = [[] for _ in range(len(stages) + 1)]
    numbers = {id(stage): i for i, stage in enumerate(stages)}
    first_read = dict.fromkeys(_names(jaxpr.outvars), len(stages))
    last_read = dict(first_read)
    for operation in reversed(jaxpr.eqns):
        readers = [first_read[name] for name in _names(operation.outvars) if name in first_read]
        if id(operation) in numbers:
            group = numbers[id(operation)]
        elif readers:
            group = min(readers)
            groups[group].append(operation)
        else:
            continue
        for name in _names(operation.invars):
            first_read[name] = min(first_read.get(name, group), group)
            last_read[name] = max(last_read.get(name, group), group)
    return [operations[::-1] for operations in groups], last_read


def _names(atoms: Iterable[Atom]) -> list[int]:
    return list(map(id, atoms))


def _distinct(atoms: Iterable[Atom]) -> list[Atom]:
    return list({id(x): x for x in atoms}.values())
