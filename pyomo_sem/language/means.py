"""The mean structure of one group: which latents are centred, and which get an intercept.

lavaan fixes each latent's intercept at 0. Where that makes the latent's mean 0, it is centred.
Where it does not, centring the latent and freeing its intercept is the same model as long as free
intercepts downstream absorb the shift; otherwise the latent keeps lavaan's form, uncentred.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import ZERO, Expr, add, names, nodes, substitute, symbols
from pyomo_sem.language.constraints import Placed, latent_averaged, listed_latents, mean_constraint
from pyomo_sem.language.equations import written_intercepts
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.scopes import Scopes
from pyomo_sem.language.source import Mistake
from pyomo_sem.language.spec import LATENT, PARAM, Constraint, Equation, Path
from pyomo_sem.language.statements import Parsed
from pyomo_sem.language.terms import has_intercept


def _is_linear_in_latents(right: Expr) -> bool:
    latents = symbols(right, kind=LATENT)
    return is_affine(right, latents) and substitute(right, dict.fromkeys(latents, ZERO)) is ZERO


class _Structure:
    def __init__(
        self, scopes: Scopes, group: int, equations: Sequence[Equation], thresholds: Sequence[Path]
    ) -> None:
        self.parsed = parsed = scopes.parsed
        self.intercepts = written_intercepts(scopes, group)
        self.regressions = {
            e.label: e for e in equations if isinstance(parsed.equations[e.label], str)
        }
        self.explaining = {e.left.name: e for e in equations if e.left.kind == LATENT}
        self.explaining |= {q: e for q, e in self.regressions.items() if q in parsed.latents}
        self.parents = {e.label: names(e.right, kind=LATENT) for e in equations}
        # A shift of an ordinal outcome's thresholds does what an intercept would.
        cuts = {path.outcome: path.value for path in thresholds if path.value.op != "num"}
        cuts |= {path.outcome: ZERO for path in thresholds if path.value.op == "num"}
        self.observed = [
            replace(e, right=e.right - cuts[e.left]) if e.left in cuts else e
            for e in equations
            if e.left.kind != LATENT
        ]
        # Intercepts that are not free to absorb a shift, or whose value the user asks about.
        seeds = {q for q in self.regressions if q in self.intercepts or f"{q}~1" in scopes.shared}
        seeds |= {c.term.left.text for c in parsed.thresholds}
        seeds |= {q for q in self.regressions if f"{q}|t1" in scopes.shared}
        upstream = [
            (name, parent)
            for name in self.regressions
            if name in seeds or name in parsed.latents
            for parent in self.parents[name]
        ]
        self.pinned = reach(seeds, upstream)

    def with_fixed_origin(self) -> set[str]:
        """Latents whose origin is fixed by an indicator without a free intercept."""
        return {
            name
            for equation in self.observed
            if not has_intercept(equation)
            for name in equation.latents
            if equation.label in self.regressions or name not in self.parsed.factors
        }

    def uncentred(self, centred: Collection[str], given: Collection[str]) -> set[str]:
        """All but the factors whose mean is 0. The model states a mean for those in `given`."""
        seeds = {q for q in self.parsed.latents if q not in self.parsed.factors or q in given}
        seeds |= {q for q in self.parsed.latents if self.intercepts.get(q, ZERO) is not ZERO}
        with_fixed_origin = self.with_fixed_origin()
        downstream: list[tuple[str, str]] = []
        for name, equation in self.explaining.items():
            is_written = name not in self.regressions
            if name in centred:
                continue
            if is_written and has_intercept(equation):
                if name in with_fixed_origin:
                    seeds.add(name)
                continue
            if (is_written or name in self.pinned) and not _is_linear_in_latents(equation.right):
                seeds.add(name)
            downstream += [(parent, name) for parent in self.parents[equation.label]]
        return reach(seeds - set(centred), downstream)


def _freed(parsed: Parsed) -> set[str]:
    """The latents whose means equal intercepts identify. The intercept of one that is itself an
    indicator stays equal, like that of any indicator, so that its factor's mean is identified."""
    indicators = {c.term.outcome for c in parsed.coefficients if c.term.operator == "=~"}
    return (parsed.factors | set(listed_latents(parsed, parsed.listed("center")))) - indicators


def _stated_means(stated: Sequence[Placed]) -> tuple[set[str], set[str]]:
    """The latents that the text centres, and those whose mean it sets to something else."""
    centred: set[str] = set()
    given: set[str] = set()
    for constraint, _ in stated:
        on_cases = [node for node in nodes(constraint.body) if _reads_cases(node)]
        name = latent_averaged(on_cases[0]) if len(on_cases) == 1 else None
        if name and constraint.lower == constraint.upper:
            (centred if constraint.kind == "center" else given).add(name)
    return centred, given - centred


def _reads_cases(node: Expr) -> bool:
    return any(arg.op == "sym" and arg.kind != PARAM for arg in node.args)


def _check_room_to_centre(stated: Sequence[Placed], means: dict[str, Expr]) -> None:
    for constraint, span in stated:
        name = constraint.body.name
        is_centred = constraint.body.kind == LATENT and means.get(name) is ZERO
        if is_centred and not constraint.lower < 0 < constraint.upper:
            raise Mistake(
                f"lavaan's syntax centres '{name}', so its scores cannot keep to these bounds. "
                f"Free its mean with '{name} ~ 1', and fix one indicator's intercept with '~ 0*1'.",
                span,
            )


def with_means(
    scopes: Scopes,
    group: int,
    equations: Sequence[Equation],
    thresholds: Sequence[Path],
    stated: list[Placed],
    located: set[str],
) -> tuple[tuple[Equation, ...], list[Constraint]]:
    """The equations with the intercepts, and the constraints on means, that lavaan would add.

    The means of the `located` latents become parameters, because their indicators' intercepts or
    thresholds are equal across groups.
    """
    parsed, (centred, given) = scopes.parsed, _stated_means(stated)
    freed = (_freed(parsed) & located) - centred - given
    if not parsed.coefficients and not freed:
        return tuple(equations), []
    structure = _Structure(scopes, group, equations, thresholds)
    intercepts, explaining = structure.intercepts, structure.explaining
    added = {
        name: scopes.parameter(f"{name}~1", group)
        for name in freed
        if name not in intercepts and not (name in explaining and has_intercept(explaining[name]))
    }
    uncentred = structure.uncentred(centred, {*given, *(freed - intercepts.keys())})
    with_fixed_origin = structure.with_fixed_origin()
    # The mean of some latents, which is ZERO for a centred one.
    values: dict[str, Expr] = {}
    for name, span in parsed.latents.items():
        if name in structure.regressions and name not in intercepts:
            equation = explaining[name]
            if name in uncentred:
                needs_one = name in given or name in with_fixed_origin - parsed.factors
            else:
                is_linear = _is_linear_in_latents(equation.right)
                needs_one = not is_linear or not uncentred.isdisjoint(structure.parents[name])
            if needs_one:
                added[name] = scopes.parameter(f"{name}~1", group)
        elif name in intercepts and name in explaining and name not in structure.regressions:
            raise Mistake(
                f"An equation with '=' explains '{name}'. Put its intercept into that equation, "
                f"and remove '{name} ~ 1'.",
                span,
            )
        mean = None if name in explaining else intercepts.get(name, added.get(name))
        if mean is not None and mean is not ZERO and name in centred:
            raise Mistake(f"'{name}' is centred, and '~ 1' gives it a mean. Keep one.", span)
        if mean is not None and name not in centred:
            values[name] = mean
        elif name not in uncentred and name not in centred:
            values[name] = ZERO
    extended = {}
    for name in added.keys() & explaining.keys():
        equation, right = explaining[name], explaining[name].right
        terms = right.args if right.op == "add" else (right,)
        extended[equation.label] = replace(equation, right=add(*terms, added[name]))
    _check_room_to_centre(stated, values)
    implied = [mean_constraint(name, value) for name, value in values.items()]
    return tuple(extended.get(e.label, e) for e in equations), implied
