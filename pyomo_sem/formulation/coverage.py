"""Which cases an expression can be computed for, given groups and missing values."""

from itertools import compress

import numpy as np

from pyomo_sem.algebra.expr import Expr, names, symbols
from pyomo_sem.algebra.tape import Indices, Mask
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.formulation import solvability
from pyomo_sem.language.spec import COLUMN, LATENT, Spec
from pyomo_sem.numerics.program import Cases


class Coverage:
    """A score that missing values leave undetermined counts as missing too.

    Left in, it would fit its equations exactly and absorb every sample constraint.
    """

    def __init__(self, spec: Spec, dataset: Dataset, all_determined: bool = False) -> None:
        """Scores that have a distribution are `all_determined`, whatever is missing."""
        self._slot = {name: slot for slot, name in enumerate(spec.latents)}
        self._in_group = [dataset.group_of_case == g for g in range(len(spec.groups))]
        gaps = {name: np.isnan(dataset.columns[name]) for name in spec.columns}
        self._present = {name: ~gap for name, gap in gaps.items() if gap.any()}
        self._interned: dict[bytes, Indices] = {}
        self.used: Mask = dataset.used
        self._whole = not self._present and bool(self._in_group[0].all())
        # By latent and case.
        self.determined: Mask = np.tile(self.used, (len(spec.latents), 1))
        if self._present and spec.latents and not all_determined:
            for number, group in enumerate(spec.groups):
                ties = [c.body for c in group.constraints if c.per_case and c.lower == c.upper]
                self._find_undetermined(number, [e.residual for e in group.equations] + ties)

    def _with_data(self, group: int, expr: Expr) -> Mask:
        mask = self._in_group[group].copy()
        for name in names(expr, kind=COLUMN):
            mask &= self._present.get(name, True)
        return mask

    def _form(self, expr: Expr) -> solvability.EquationForm:
        latents = {self._slot[q.name]: q for q in symbols(expr, kind=LATENT)}
        one_root = {slot for slot, q in latents.items() if solvability.has_one_root(expr, q)}
        return solvability.EquationForm([*latents], one_root)

    def _find_undetermined(self, group: int, exprs: list[Expr]) -> None:
        count, forms = len(self._slot), [*map(self._form, exprs)]
        available = np.array([self._with_data(group, expr) for expr in exprs])
        measured = np.zeros(self.determined.shape, dtype=bool)
        for form, mask in zip(forms, available, strict=True):
            if len(form.latents) == len(form.with_one_root) == 1:
                measured[form.latents[0]] |= mask
        doubtful = np.flatnonzero(self._in_group[group] & ~measured.all(axis=0))

        # What complete data leave open is the model's fault, for the identification check to name.
        always_open = solvability.open_latents(forms, (), count)
        always_multiple = solvability.with_several_roots(forms, count)
        patterns, pattern_of = np.unique(available[:, doubtful], axis=1, return_inverse=True)
        for number, pattern in enumerate(patterns.T):
            left = [*compress(forms, pattern)]
            named = {latent for form in left for latent in form.latents}
            multiple = (solvability.with_several_roots(left, count) - always_multiple) & named
            for latent in solvability.open_latents(left, multiple, count) - (always_open & named):
                self.determined[latent, doubtful[pattern_of.ravel() == number]] = False

    def cases(self, group: int, expr: Expr) -> Cases:
        """Equal sets come back as one object, so that terms over the same cases can be fused."""
        if self._whole:
            return None
        mask = self._with_data(group, expr)
        for name in names(expr, kind=LATENT):
            mask &= self.determined[self._slot[name]]
        return self.selected(mask)

    def selected(self, mask: Mask) -> Cases:
        if mask.all():
            return None
        return self._interned.setdefault(np.packbits(mask).tobytes(), np.flatnonzero(mask))

    def group_size(self, group: int) -> int:
        return int(self._in_group[group].sum())
