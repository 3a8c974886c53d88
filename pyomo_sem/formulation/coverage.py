"""Which cases an expression can be computed for, given groups and missing values."""

from collections.abc import Collection, Sequence
from itertools import compress

import numpy as np

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import Expr, depends_on, names, nodes, substitute, sym, symbols
from pyomo_sem.algebra.tape import Indices, Mask
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.language.spec import COLUMN, LATENT, Spec
from pyomo_sem.numerics.program import Cases

_MONOTONE = ("exp", "log", "sqrt", "tanh", "logistic")
_HOLDER = sym("holder", 0)


def undetermined_latents(equations: Sequence[Sequence[int]], latent_count: int) -> set[int]:
    """The latents that these equations, given as lists of latents, cannot pin down.

    They are the underdetermined part in the sense of Dulmage and Mendelsohn: those that some
    largest matching of latents to equations leaves without an equation.
    """
    naming = [[k for k, used in enumerate(equations) if q in used] for q in range(latent_count)]
    owner: dict[int, int] = {}

    def claim(latent: int, seen: set[int]) -> bool:
        for equation in naming[latent]:
            if equation not in seen:
                seen.add(equation)
                if equation not in owner or claim(owner[equation], seen):
                    owner[equation] = latent
                    return True
        return False

    loose = [latent for latent in range(latent_count) if not claim(latent, set())]
    for latent in loose:  # the list grows while it is read
        loose += {owner[equation] for equation in naming[latent]} - set(loose)
    return set(loose)


def _has_one_root(expr: Expr, unknown: Expr) -> bool:
    """Whether `expr` is affine in `unknown`, or in one monotone function of such an expression."""
    while not is_affine(expr, [unknown]):
        inner = [n for n in nodes(expr) if n.op in _MONOTONE and depends_on(n, [unknown])]
        if not inner:
            return False
        outer = substitute(expr, {inner[-1]: _HOLDER})
        if depends_on(outer, [unknown]) or not is_affine(outer, [_HOLDER]):
            return False
        expr = inner[-1].args[0]
    return True


def _open_latents(
    equations: Sequence[Sequence[int]], shaky: Collection[int], count: int
) -> set[int]:
    """A `shaky` latent needs an equation to spare: without one it has several roots, or none."""
    found = undetermined_latents(equations, count)
    for slot in shaky:
        first = next((k for k, used in enumerate(equations) if slot in used), 0)
        fewer = undetermined_latents([*equations[:first], *equations[first + 1 :]], count)
        found |= fewer if slot in fewer else set()
    return found


class Coverage:
    """A score that missing values leave undetermined counts as missing too.

    Left in, it would fit its equations exactly and absorb every sample constraint.
    """

    def __init__(self, spec: Spec, dataset: Dataset) -> None:
        self._slot = {name: slot for slot, name in enumerate(spec.latents)}
        self._in_group = [dataset.group_of_case == g for g in range(len(spec.groups))]
        gaps = {name: np.isnan(dataset.columns[name]) for name in spec.columns}
        self._present = {name: ~gap for name, gap in gaps.items() if gap.any()}
        self._interned: dict[bytes, Indices] = {}
        self.used: Mask = dataset.used
        self._whole = not self._present and bool(self._in_group[0].all())
        # By latent and case.
        self.determined: Mask = np.tile(self.used, (len(spec.latents), 1))
        if self._present and spec.latents:
            for number, group in enumerate(spec.groups):
                ties = [c.body for c in group.constraints if c.per_case and c.lower == c.upper]
                self._find_undetermined(number, [e.residual for e in group.equations] + ties)

    def _with_data(self, group: int, expr: Expr) -> Mask:
        mask = self._in_group[group].copy()
        for name in names(expr, kind=COLUMN):
            mask &= self._present.get(name, True)
        return mask

    def _find_undetermined(self, group: int, exprs: list[Expr]) -> None:
        count = len(self._slot)
        latents = [[self._slot[name] for name in names(expr, kind=LATENT)] for expr in exprs]
        one_root = [
            {self._slot[q.name] for q in symbols(expr, kind=LATENT) if _has_one_root(expr, q)}
            for expr in exprs
        ]
        available = np.array([self._with_data(group, expr) for expr in exprs])
        measured = np.zeros(self.determined.shape, dtype=bool)
        for used, plain, mask in zip(latents, one_root, available, strict=True):
            if len(used) == 1 and plain:
                measured[used[0]] |= mask
        doubtful = np.flatnonzero(self._in_group[group] & ~measured.all(axis=0))
        # What complete data leave open is the model's fault, for the identification check to name.
        always_open = undetermined_latents(latents, count)
        patterns, pattern_of = np.unique(available[:, doubtful], axis=1, return_inverse=True)
        for number, pattern in enumerate(patterns.T):
            left = [used for used, there in zip(latents, pattern, strict=True) if there]
            named = {latent for used in left for latent in used}
            shaky = set().union(*one_root) - set().union(*compress(one_root, pattern))
            for latent in _open_latents(left, shaky & named, count) - (always_open & named):
                self.determined[latent, doubtful[pattern_of.ravel() == number]] = False

    def cases(self, group: int, expr: Expr) -> Cases:
        """Equal sets come back as one object, so that terms over the same cases can be fused."""
        if self._whole:
            return None
        mask = self._with_data(group, expr)
        for name in names(expr, kind=LATENT):
            mask &= self.determined[self._slot[name]]
        if mask.all():
            return None
        return self._interned.setdefault(np.packbits(mask).tobytes(), np.flatnonzero(mask))

    def group_size(self, group: int) -> int:
        return int(self._in_group[group].sum())
