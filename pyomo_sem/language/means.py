"""The mean structure of one group: which latents are centred, and which get an intercept.

lavaan fixes each latent's intercept at 0. Where that makes the latent's mean 0, it is centred.
Where it does not, centring the latent and freeing its intercept is the same model as long as free
intercepts downstream absorb the shift; otherwise the latent keeps lavaan's form, uncentred.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import ZERO, Expr, add, names, substitute, symbols
from pyomo_sem.language.equations import written_intercepts
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.kinds import has_intercept
from pyomo_sem.language.scopes import Scopes
from pyomo_sem.language.source import Mistake
from pyomo_sem.language.spec import LATENT, Equation


@dataclass(frozen=True)
class Means:
    equations: tuple[Equation, ...]
    # What lavaan's conventions add: a mean for some latents, which is ZERO for a centred one.
    values: dict[str, Expr]


def _is_linear_in_latents(right: Expr) -> bool:
    latents = symbols(right, kind=LATENT)
    return is_affine(right, latents) and substitute(right, dict.fromkeys(latents, ZERO)) is ZERO


class _Structure:
    def __init__(self, scopes: Scopes, group: int, equations: Sequence[Equation]) -> None:
        self.parsed = parsed = scopes.parsed
        self.intercepts = written_intercepts(scopes, group)
        self.regressions = {
            e.label: e for e in equations if isinstance(parsed.equations[e.label], str)
        }
        self.explaining = {e.left.name: e for e in equations if e.left.kind == LATENT}
        self.explaining |= {q: e for q, e in self.regressions.items() if q in parsed.latents}
        self.parents = {e.label: names(e.right, kind=LATENT) for e in equations}
        self.observed = [e for e in equations if e.left.kind != LATENT]
        # Intercepts that are not free to absorb a shift, or whose value the user asks about.
        seeds = {q for q in self.regressions if q in self.intercepts or f"{q}~1" in scopes.shared}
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


def mean_structure(
    scopes: Scopes,
    group: int,
    equations: Sequence[Equation],
    centred: Collection[str],
    given: Collection[str],
    freed: Collection[str],
) -> Means:
    """The model itself centres `centred` and gives another mean to `given`. `freed` are the
    latents whose mean becomes a parameter because intercepts are equal across groups."""
    parsed = scopes.parsed
    if not parsed.coefficients and not freed:
        return Means(tuple(equations), {})
    structure = _Structure(scopes, group, equations)
    intercepts, explaining = structure.intercepts, structure.explaining
    added = {
        name: scopes.parameter(f"{name}~1", group)
        for name in freed
        if name not in intercepts and not (name in explaining and has_intercept(explaining[name]))
    }
    uncentred = structure.uncentred(centred, {*given, *(set(freed) - intercepts.keys())})
    with_fixed_origin = structure.with_fixed_origin()
    values: dict[str, Expr] = {}
    for name, span in parsed.latents.items():
        if name in structure.regressions and name not in intercepts:
            equation = explaining[name]
            if name in uncentred:
                needs_one = name in given or (
                    name in with_fixed_origin and name not in parsed.factors
                )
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
    extended = {
        explaining[name].label: _with_term(explaining[name], intercept)
        for name, intercept in added.items()
        if name in explaining
    }
    return Means(tuple(extended.get(e.label, e) for e in equations), values)


def _with_term(equation: Equation, term: Expr) -> Equation:
    right = equation.right
    return replace(equation, right=add(*(right.args if right.op == "add" else (right,)), term))
