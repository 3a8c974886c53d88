"""Sorts Pyomo expressions into patterns: the same shape, with other variables and numbers."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import value
from pyomo.core.expr import identify_mutable_parameters, numeric_expr

from pyomo_sem.algebra.expr import Expr, apply, num, sym
from pyomo_sem.algebra.functions import FUNCTIONS, has_kink
from pyomo_sem.errors import SolverError
from pyomo_sem.numerics.nlp import Pattern
from pyomo_sem.numerics.program import setting

# A constraint with more terms is matched term by term, as the objective always is.
_MOST_TERMS_IN_ONE_PATTERN = 32
# A longer sum inside a nonlinear expression gets a variable and a constraint of its own.
# Otherwise the square of a mean would make the Hessian dense.
_LONGEST_NESTED_SUM = 48
_OBJECTIVE = -1

_OPERATORS = {
    numeric_expr.SumExpression: "add",
    numeric_expr.ProductExpression: "mul",
    numeric_expr.DivisionExpression: "div",
    numeric_expr.PowExpression: "pow",
    numeric_expr.NegationExpression: "neg",
    numeric_expr.UnaryFunctionExpression: "function",
}


@cache
def _operator(node_type: type) -> str:
    return next((op for base, op in _OPERATORS.items() if issubclass(node_type, base)), "")


def _is_constant(node: Any) -> bool:
    return type(node) in native_numeric_types or not node.is_potentially_variable()


def _is_named(node: Any) -> bool:
    return type(node) not in native_numeric_types and node.is_named_expression_type()


def _summands(root: Any) -> list[tuple[tuple[Any, ...], Any]]:
    """The terms of a sum, each with the constant factors that stand outside it."""
    found = []
    stack: list[tuple[tuple[Any, ...], Any]] = [((), root)]
    while stack:
        factors, node = stack.pop()
        op = _operator(node.__class__)
        if op == "add":
            stack.extend((factors, arg) for arg in node.args)
        elif op == "neg":
            stack.append(((*factors, -1), node.args[0]))
        elif op == "mul" and _is_constant(node.args[0]):
            stack.append(((*factors, node.args[0]), node.args[1]))
        elif op in ("mul", "div") and _is_constant(node.args[1]):
            factor = node.args[1] if op == "mul" else 1 / node.args[1]
            stack.append(((*factors, factor), node.args[0]))
        elif _is_named(node) and node.expr is not None:
            stack.append((factors, node.expr))
        else:
            found.append((factors, node))
    return found


@dataclass
class _Instances:
    variables: list[list[int]] = field(default_factory=list)
    constants: list[list[float]] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    cases: list[int] = field(default_factory=list)


class Matcher:
    """Collects an objective and constraints. `variables` grows by those that it meets.

    `cases` gives the case of a named expression, by its id.
    """

    def __init__(
        self,
        variables: Sequence[Any],
        settings: Sequence[Any],
        first_row: int,
        cases: Mapping[int, int],
    ) -> None:
        self._cases = cases
        self.variables = list(variables)
        # The constraint of each new row; None for a row that defines a nested sum.
        self.constraints: list[Any] = []
        # The position of each nested sum's variable (None in `variables`), and its row.
        self.nested_sums: dict[int, int] = {}
        self._first_row = first_row
        self._positions = {id(variable): k for k, variable in enumerate(variables)}
        self._settings = {id(parameter): k for k, parameter in enumerate(settings)}
        self._shapes: dict[tuple[bool, tuple[Hashable, ...]], _Instances] = {}
        self._owner: Any = None

    def add_objective(self, objective: Any, expr: Any, sign: int) -> None:
        """`expr` is the objective's, or a part of it."""
        self._owner = objective
        for factors, term in _summands(expr):
            self._add((*factors, -1) if sign < 0 else factors, term, _OBJECTIVE)

    def add_constraint(self, constraint: Any, body: Any) -> None:
        self._owner = constraint
        row, terms = self._new_row(constraint), _summands(body)
        for factors, term in terms if len(terms) > _MOST_TERMS_IN_ONE_PATTERN else [((), body)]:
            self._add(factors, term, row)

    def _new_row(self, constraint: Any) -> int:
        self.constraints.append(constraint)
        return self._first_row + len(self.constraints) - 1

    def position(self, variable: Any) -> int:
        position = self._positions.setdefault(id(variable), len(self.variables))
        if position == len(self.variables):
            self.variables.append(variable)
        return position

    def _nested_sum(self, node: Any) -> int:
        if id(node) not in self._positions:
            position = self.position(node)
            row = self.nested_sums[position] = self._new_row(None)
            self.variables[position] = None
            self._record(("neg", 0), [position], [], row)
            for factors, term in _summands(node):
                self._add(factors, term, row)
        return self._positions[id(node)]

    def _add(self, factors: tuple[Any, ...], root: Any, row: int) -> None:
        """The shape is the tree in prefix order; in it an integer is a variable's slot."""
        shape: list[Hashable] = ["mul"] * len(factors)
        slots: dict[int, int] = {}
        constants: list[float] = []
        stack = [*factors, root]
        whole_sum, cases = None, set()
        while stack:
            node = stack.pop()
            if type(node) in native_numeric_types:
                shape.append("constant")
                constants.append(node)
            elif type(node) is tuple:
                shape.append(node)
            elif op := _operator(node.__class__):
                args = node.args
                if op == "add" and len(args) > _LONGEST_NESTED_SUM and node is not whole_sum:
                    shape.append(slots.setdefault(self._nested_sum(node), len(slots)))
                    continue
                if op == "pow":
                    args = (args[0], self._exponent(args[1]))
                if op == "function":
                    op = node.getname()
                    if op not in FUNCTIONS or has_kink(Expr(op)):
                        stack.append(self._fixed_value(node))
                        continue
                shape.append((op, len(args)) if op == "add" else op)
                stack.extend(reversed(args))
            elif node.is_variable_type():
                shape.append(slots.setdefault(self.position(node), len(slots)))
            elif node.is_named_expression_type() and node.expr is not None:
                # One case's long equation is not a sum over cases.
                whole_sum = node.expr if node.parent_component().is_indexed() else None
                stack.append(node.expr)
                if id(node) in self._cases:
                    cases.add(self._cases[id(node)])
            elif id(node) in self._settings:
                shape.append(("setting", self._settings[id(node)]))
            else:
                stack.append(self._fixed_value(node))
        case = cases.pop() if len(cases) == 1 and row == _OBJECTIVE else -1
        self._record(tuple(shape), list(slots), constants, row, case)

    def _exponent(self, node: Any) -> Any:
        """A whole exponent is part of the shape: the general rule gives 0·inf for x^1 at 0."""
        number = node
        if type(node) not in native_numeric_types:
            parameters = identify_mutable_parameters(node)
            if not node.is_fixed() or any(id(p) in self._settings for p in parameters):
                return node
            number = value(node, exception=False)
        return ("number", number) if number is not None and float(number).is_integer() else node

    def _fixed_value(self, node: Any) -> float:
        if node.is_expression_type() and (_is_named(node) or not node.is_fixed()):
            raise SolverError(
                f"'{self._owner.name}' uses '{node.getname()}', which pyomo-sem cannot "
                "differentiate. Write it with smooth functions; for abs, min, max and pos, use "
                "the model text, where they are reformulated."
            )
        number = value(node, exception=False)
        if number is None:
            raise SolverError(f"'{self._owner.name}' uses '{node}', which has no value. Set one.")
        return float(number)

    def _record(
        self,
        shape: tuple[Hashable, ...],
        variables: list[int],
        constants: list[float],
        row: int,
        case: int = -1,
    ) -> None:
        key = (row == _OBJECTIVE, shape)
        instances = self._shapes.get(key) or self._shapes.setdefault(key, _Instances())
        instances.variables.append(variables)
        instances.constants.append(constants)
        instances.rows.append(row)
        instances.cases.append(case)

    def patterns(self) -> list[Pattern]:
        patterns = []
        for (in_objective, shape), found in self._shapes.items():
            variables = np.array(found.variables, dtype=np.intp).T.copy()
            constants = np.array(found.constants, dtype=float).T.copy()
            slots = {sym("slot", k): _index(column) for k, column in enumerate(variables)}
            numbers = {sym("constant", k): column for k, column in enumerate(constants)}
            row = None if in_objective else _index(np.array(found.rows, dtype=np.intp))
            expr, cases = _expression(shape), np.array(found.cases, dtype=np.intp)
            patterns.append(Pattern(expr, len(cases), slots, numbers, row, cases=cases))
        return patterns


def _index(positions: Any) -> Any:
    return int(positions[0]) if (positions == positions[0]).all() else positions


def _expression(shape: tuple[Any, ...]) -> Expr:
    stack: list[Expr] = []
    constants = shape.count("constant")
    for token in reversed(shape):
        op, detail = token if isinstance(token, tuple) else (token, None)
        if isinstance(op, int):
            stack.append(sym("slot", op))
        elif op == "constant":
            constants -= 1
            stack.append(sym("constant", constants))
        elif op in ("number", "setting"):
            stack.append(num(detail) if op == "number" else setting(detail))
        else:
            arity = detail if op == "add" else 2 if op in ("mul", "div", "pow") else 1
            stack.append(apply(op, *(stack.pop() for _ in range(arity))))
    return stack[0]
