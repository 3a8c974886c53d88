"""Evaluates any expression of the model on the cases of a fit."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.functions import with_statistics
from pyomo_sem.algebra.tape import Array, evaluate, evaluate_all
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.language.spec import Spec, column, latent, param


class Sample:
    """Groups are given by number. A value is NaN where a column or a score is missing."""

    def __init__(
        self,
        spec: Spec,
        dataset: Dataset,
        params: pd.Series,
        scores: pd.DataFrame,
        further: Mapping[Expr, Array] | None = None,
    ) -> None:
        self._spec, self._group_of_case = spec, dataset.group_of_case
        self._weights = dataset.sampling_weights
        named = dict(zip(params.index.tolist(), params.tolist(), strict=True))
        self._values: Mapping[Expr, Array | float] = {
            **{param(name): float(named[name]) for name in spec.parameters},
            **{column(name): dataset.columns[name] for name in spec.columns},
            **{latent(name): scores[name].to_numpy() for name in spec.latents},
            **(further or {}),
        }

    def frozen(self, group: int, expr: Expr) -> Expr:
        """`expr` with its errors written out, and its statistics replaced by their values."""
        written_out = self._spec.groups[group].without_errors(expr)
        return with_statistics(written_out, partial(self._evaluate, group), self._weights_in(group))

    def _weights_in(self, group: int) -> Array | None:
        return None if self._weights is None else self._weights[self._group_of_case == group]

    def _evaluate(self, group: int, expr: Expr) -> Array:
        values = np.broadcast_to(evaluate(expr, self._values), len(self._group_of_case))
        return values[self._group_of_case == group]

    def values(self, group: int, expr: Expr) -> Array:
        """For the group's cases, in their order."""
        return self._evaluate(group, self.frozen(group, expr))

    def numbers(self, exprs: Sequence[Expr]) -> Array:
        """Of expressions in the parameters alone."""
        return np.array(evaluate_all(exprs, self._values))

    def spread(self, group: int, expr: Expr) -> float:
        values, weights = self.values(group, expr), self._weights_in(group)
        if not (there := np.isfinite(values)).any():
            return np.nan
        values, weights = values[there], None if weights is None else weights[there]
        deviations = values - np.average(values, weights=weights)
        return float(np.sqrt(np.average(deviations**2, weights=weights)))
