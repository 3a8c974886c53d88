"""The constraints that bind at a fit, to first order in the parameters and in a candidate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.diagnosis.candidates import Candidate
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.matrices import Matrices
from pyomo_sem.estimators.distribution.moments import ImpliedMoments
from pyomo_sem.estimators.distribution.quantities import Quantities
from pyomo_sem.estimators.distribution.reduction import is_assumed
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import param, variables_in

# No model text can give a parameter this name.
_CHANGE = "#change"
# A smaller singular value, of constraints with gradients of unit length, means that one repeats.
_DEPENDENT = 1e-8


def _binding(model: FittedModel, results: Results, held: pd.Index) -> Iterator[tuple[int, Expr]]:
    """Each body with its group, which does not matter for one in parameters alone."""
    spec, active = model.statement.spec, results.constraints["active"]
    for number, (group, system) in enumerate(
        zip(spec.groups, model.statement.systems, strict=True)
    ):
        for constraint in (*group.constraints, *(() if number else spec.constraints)):
            binds = constraint.lower == constraint.upper or active.get(constraint.name, False)
            if binds and not is_assumed(constraint, system):
                yield number, constraint.body
    yield from ((0, param(name)) for name in held)


def _moves(candidate: Candidate, body: Expr, matrices: Matrices) -> bool:
    """Whether the constraint must be met again once the candidate is freed.

    One on disturbances alone only states their means or covariances, which a candidate releases.
    """
    system, total_effects = matrices.positions.system, matrices.total_effects
    named = variables_in(body)
    if candidate.matrix != "beta" and set(system.disturbances).issuperset(named):
        return False
    sources = candidate.cell if candidate.matrix == "psi" else candidate.cell[:1]
    return any(
        system.disturbances[j] in named
        or any(total_effects[system.variables.index(v), j] for v in named if v in system.variables)
        for j in sources
    )


class Restrictions:
    """`held` are the parameters at a bound, and `unit` is a natural size for each parameter."""

    def __init__(self, model: FittedModel, results: Results, held: pd.Index, unit: Array) -> None:
        from scipy.linalg import null_space

        self._model, statement = model, model.statement
        binding = [*_binding(model, results, held)]
        bodies = [statement.moments[group].implied(body) for group, body in binding]
        slopes = Quantities(bodies, statement.spec.parameters, True)(model.values, model.dataset)[1]
        lengths = np.linalg.norm(slopes * unit, axis=1)
        # What holds by the model's form, as the centring of most latents does, restricts nothing.
        kept = np.flatnonzero(lengths)
        self._binding = [binding[k] for k in kept]
        normals = (slopes * unit)[kept] / lengths[kept, None]
        self._restoring = -unit[:, None] * np.linalg.pinv(normals, _DEPENDENT) / lengths[kept]
        free = null_space(normals, _DEPENDENT) if len(kept) else np.eye(len(unit))
        # A basis of the ways in which the parameters can move.
        self.directions: Array = unit[:, None] * free

    def _slopes(self, group: int, candidate: Candidate, bodies: Sequence[Expr]) -> Array:
        model, system = self._model, self._model.statement.systems[group]
        cells = {**getattr(system, candidate.matrix)}
        cells[candidate.cell] = candidate.value(system) + param(_CHANGE)
        moments = ImpliedMoments(replace(system, **{candidate.matrix: cells}), group)  # type: ignore[arg-type]
        implied = [*map(moments.implied, bodies)]
        if param(_CHANGE) not in symbols(*implied):
            return np.zeros(len(bodies))
        quantities = Quantities(implied, [*model.statement.spec.parameters, _CHANGE], True)
        return quantities(np.append(model.values, 0.0), model.dataset)[1][:, -1]

    def steps(self, group: int, candidates: Sequence[Candidate]) -> Array:
        """By parameter and candidate: what keeps the constraints on statistics as it rises by 1."""
        matrices = self._model.matrices[group]
        own = [
            (row, body)
            for row, (number, body) in enumerate(self._binding)
            if number == group and variables_in(body)
        ]
        slopes = np.zeros((len(self._binding), len(candidates)))
        for k, candidate in enumerate(candidates):
            moved = {r: b for r, b in own if _moves(candidate, b, matrices)}
            if moved:
                slopes[[*moved], k] = self._slopes(group, candidate, [*moved.values()])
        return self._restoring @ slopes
