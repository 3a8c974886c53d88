"""Writes expressions and whole models in the equation form."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

from pyomo_sem.algebra.expr import Expr, reduce_tree, substitute
from pyomo_sem.language.spec import (
    ERROR,
    PARAM,
    Constraint,
    Covariance,
    Group,
    Outcome,
    Spec,
    param,
)
from pyomo_sem.language.splines import VERBATIM, folded
from pyomo_sem.language.statements import DIRECTIVES, OUTCOME_KINDS, PENALIZE

# How tightly each form binds.
_SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(5)
_Printed = tuple[str, int]


def format_name(name: str, reserved: Iterable[str] = ()) -> str:
    """The name, in backticks where it needs them."""
    is_plain = name[:1] != "." and name.replace(".", "_").isidentifier()
    # A middle dot and a circumflex count as letters, but are read as operators.
    return name if is_plain and name not in reserved and not {*name} & {*"·ˆ"} else f"`{name}`"


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _leaf(node: Expr) -> _Printed:
    if node.op == "num":
        return _number(node.value), _SIGNED if node.value < 0 else _ATOM
    name = node.name if node.kind == VERBATIM else format_name(str(node.name))
    return f"error({name})" if node.kind == ERROR else name, _ATOM


def _within(part: _Printed, level: int) -> str:
    return part[0] if part[1] >= level else f"({part[0]})"


def _combine(node: Expr, parts: Sequence[_Printed]) -> _Printed:
    if node.op == "add":
        first, *rest = (_within(part, _PRODUCT) for part in parts)
        return first + "".join(f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in rest), _SUM
    if node.op == "neg":
        return "-" + _within(parts[0], _PRODUCT), _PRODUCT
    if node.op in ("mul", "div"):
        sign = "*" if node.op == "mul" else "/"
        return _within(parts[0], _PRODUCT) + sign + _within(parts[1], _POWER), _PRODUCT
    if node.op == "pow":
        return f"{_within(parts[0], _ATOM)}^{_within(parts[1], _ATOM)}", _POWER
    return f"{node.op}({', '.join(text for text, _ in parts)})", _ATOM


def format_expr(expr: Expr) -> str:
    return reduce_tree(expr, _leaf, _combine)[0]


def format_constraint(constraint: Constraint) -> str:
    """The comparison, without its penalty."""
    body, lower, upper = constraint.body, constraint.lower, constraint.upper
    if lower != upper and math.isfinite(lower) and math.isfinite(upper):
        return f"{_number(lower)} <= {format_expr(body)} <= {_number(upper)}"
    sign = "==" if lower == upper else ">=" if math.isfinite(lower) else "<="
    bound = upper if sign == "<=" else lower
    if bound == 0 and body.op == "add" and len(body.args) == 2:
        left, right = body.args
        if (right.op == "neg" and right.args[0] is not left) or constraint.kind == "mean":
            return f"{format_expr(left)} {sign} {format_expr(-right)}"
    return f"{format_expr(body)} {sign} {_number(bound)}"


def _constraint_line(constraint: Constraint) -> str:
    penalty = "" if constraint.penalty is None else f" penalty {_number(constraint.penalty)}"
    return format_constraint(constraint) + penalty


def _equation_lines(group: Group) -> Iterator[str]:
    uses = Counter(equation.left for equation in group.equations)
    for equation in group.equations:
        is_default = equation.left.name == equation.label and uses[equation.left] == 1
        label = "" if is_default else f"{format_name(equation.label, DIRECTIVES)}: "
        yield f"{label}{format_expr(equation.left)} = {format_expr(equation.right)}"


def _modifier(value: Expr) -> str:
    return format_name(value.name, ["NA"]) if value.kind == PARAM else _number(value.value)


def _covariance_line(covariance: Covariance) -> str:
    left, right, value = covariance.left.name, covariance.right.name, covariance.value
    modifier = "" if value.name == covariance.name == f"{left}~~{right}" else f"{_modifier(value)}*"
    return f"{format_name(left)} ~~ {modifier}{format_name(right)}"


def _threshold_lines(group: Group) -> Iterator[str]:
    for outcome, own in groupby(group.thresholds, lambda path: path.outcome):
        terms = (
            f"t{k}" if path.value.name == path.name else f"{_modifier(path.value)}*t{k}"
            for k, path in enumerate(own, start=1)
        )
        yield f"{format_expr(outcome)} | {' + '.join(terms)}"


def _outcome_lines(spec: Spec) -> Iterator[str]:
    def item(outcome: Outcome) -> str:
        sides = zip(("below", "above"), outcome.limits, strict=True)
        limits = (f" {side} {_number(limit)}" for side, limit in sides if math.isfinite(limit))
        return format_name(outcome.column) + "".join(limits)

    for kind in OUTCOME_KINDS:
        yield from _list_lines(kind, (item(o) for o in spec.outcomes if o.kind == kind))


def _list_lines(keyword: str, items: Iterable[str]) -> list[str]:
    lines: list[str] = []
    for item in items:
        if lines and len(lines[-1]) + len(item) < 98:
            lines[-1] += f", {item}"
        else:
            lines.append(f"{keyword}: {item}")
    return lines


def _new_names(spec: Spec) -> dict[str, str]:
    """lavaan's syntax can tell a label from a column of the same name; an equation cannot."""
    taken = {*spec.columns, *spec.latents, *spec.parameters, *spec.derived}
    renames: dict[str, str] = {}
    for name in (*spec.parameters, *spec.derived):
        if name in spec.columns:
            fresh = name
            while fresh in taken:
                fresh += "_"
            taken.add(fresh)
            renames[name] = fresh
    return renames


def _renamed(spec: Spec, renames: Mapping[str, str]) -> Spec:
    symbols = {param(old): param(new) for old, new in renames.items()}

    def new(root: Expr) -> Expr:
        return substitute(root, symbols)

    def in_group(group: Group) -> Group:
        equations = tuple(replace(e, left=new(e.left), right=new(e.right)) for e in group.equations)
        constraints = tuple(replace(c, body=new(c.body)) for c in group.constraints)
        covariances = tuple(replace(c, value=new(c.value)) for c in group.covariances)
        group = replace(
            group, equations=equations, constraints=constraints, covariances=covariances
        )
        thresholds = tuple(replace(path, value=new(path.value)) for path in group.thresholds)
        return replace(group, thresholds=thresholds)

    return replace(
        spec,
        parameters=tuple(renames.get(name, name) for name in spec.parameters),
        groups=tuple(map(in_group, spec.groups)),
        constraints=tuple(replace(c, body=new(c.body)) for c in spec.constraints),
        penalties=tuple(p._replace(body=new(p.body)) for p in spec.penalties),
        derived={renames.get(name, name): new(value) for name, value in spec.derived.items()},
        starts={renames.get(name, name): value for name, value in spec.starts.items()},
    )


def format_spec(spec: Spec) -> str:
    """What a model stands for. Without groups, the text parses to an equivalent model."""
    spec = folded(spec, with_options=True)
    if renames := _new_names(spec):
        spec = _renamed(spec, renames)
    remark = "# {} stands for {}, which is also a column's name."
    blocks = [
        [remark.format(new, old) for old, new in renames.items()],
        [
            f"# The dummies of {c.column} compare each level with {c.reference}."
            for c in spec.categories
        ],
        _list_lines("latent", map(format_name, spec.latents))
        + _list_lines("parameters", map(format_name, spec.parameters)),
    ]
    blocks.append([*_outcome_lines(spec)])
    for group in spec.groups:
        heading = [f"# Group {' '.join(group.name.split())}"] if len(spec.groups) > 1 else []
        blocks.append([*heading, *_equation_lines(group)])
        blocks.append([*_threshold_lines(group)])
        blocks.append([_covariance_line(covariance) for covariance in group.covariances])
        blocks.append([_constraint_line(constraint) for constraint in group.constraints])
    blocks.append([_constraint_line(constraint) for constraint in spec.constraints])
    blocks.append([f"{PENALIZE}: {format_expr(p.factor * p.body)}" for p in spec.penalties])
    blocks.append([f"{format_name(name)} := {format_expr(e)}" for name, e in spec.derived.items()])
    starts = (f"{format_name(name)} = {_number(value)}" for name, value in spec.starts.items())
    blocks.append(_list_lines("start", starts))
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"
