"""Least-squares scores of new cases, with parameters and weights fixed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import names
from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.cls.presentation import threshold_name
from pyomo_sem.estimators.cls.results import undetermined_warning
from pyomo_sem.estimators.constraint_table import refuse_unscored
from pyomo_sem.estimators.kinks import solve_exactly
from pyomo_sem.estimators.session import Session
from pyomo_sem.estimators.starts.automatic import given_start
from pyomo_sem.estimators.starts.undefined import refuse_undefined
from pyomo_sem.formulation.formulate import formulate, group_constraints, sum_of_squares
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import LATENT, Spec
from pyomo_sem.numerics.cases import CaseProblems
from pyomo_sem.numerics.program import with_settings
from pyomo_sem.numerics.scaling import find_scaling
from pyomo_sem.solving.registry import profiles_in_turn


def _case_by_case(results: Results) -> Spec:
    """The model without what ties cases together. Statistics keep their fitted values."""
    spec, sample = results.spec, results.sample
    groups = []
    for number, group in enumerate(spec.groups):
        kept = [
            replace(c, body=sample.frozen(number, c.body))
            for c in group_constraints(group)
            if c.per_case
        ]
        on_scores = tuple(c for c in kept if names(c.body, kind=LATENT))
        groups.append(replace(group, constraints=on_scores, covariances=()))
    return replace(
        spec, groups=tuple(groups), constraints=(), derived={}, constants=(), penalties=()
    )


def _nearest_fitted_cases(results: Results, new: Dataset) -> Indices:
    """A case's problem can have several optima, and a like case is in the right one's basin."""
    from scipy.spatial import KDTree

    fitted = results.dataset
    tables: list[Array] = [np.column_stack([*d.columns.values()]) for d in (fitted, new)]
    centre, spread = np.nanmean(tables[0], axis=0), np.nanstd(tables[0], axis=0)
    spread[[name in dict(results.spec.constants) for name in fitted.columns]] = np.inf
    known, asked = (np.nan_to_num((table - centre) / spread) for table in tables)
    nearest = np.zeros(new.n, dtype=np.intp)
    for group in range(len(fitted.group_names)):
        own, wanted = np.flatnonzero(fitted.group_of_case == group), new.group_of_case == group
        nearest[wanted] = own[KDTree(known[own]).query(asked[wanted], eps=1.0)[1]]
    return nearest


def _with_examples(results: Results, spec: Spec, new: Dataset) -> tuple[Dataset, Indices]:
    """`new`, then fitted cases that give every equation and constraint at least one case."""
    fitted = results.dataset
    own = formulate(spec, fitted)
    covered = [r.cases for r in own.residuals] + [stated.body[0].cases for stated in own.stated]
    examples = np.unique([own.program.numbers(cases)[0] for cases in covered])
    return replace(
        new,
        index=new.index.to_flat_index().astype(object).append(pd.Index([None] * len(examples))),
        columns={k: np.append(v, fitted.columns[k][examples]) for k, v in new.columns.items()},
        group_of_case=np.append(new.group_of_case, fitted.group_of_case[examples]),
    ), examples


def predict_scores(results: Results, new: Dataset) -> tuple[pd.DataFrame, list[str]]:
    """The scores and the warnings."""
    if not results.spec.latents:
        return pd.DataFrame(index=new.index), []
    spec = _case_by_case(results)
    padded, examples = _with_examples(results, spec, new)
    formulation = formulate(spec, padded, loss=results.options.loss)
    program, slots = formulation.program, len(spec.latents)
    parameters = results.params.to_numpy()[: len(spec.parameters)]
    like = np.append(_nearest_fitted_cases(results, new), examples)
    scores = results.scores.fillna(results.scores.mean()).to_numpy()[like].T
    state = given_start(formulation, Start(parameters, scores))
    state = with_settings(state, results.weights.to_numpy())
    for residual, excess in zip(formulation.residuals, formulation.excesses, strict=False):
        # The absolute loss takes only its units from them, for which any residual's size serves.
        typical = results.residuals[residual.label].abs().mean() or 1.0
        own = results.measures.get(threshold_name(residual.name), typical)
        state.settings[excess.threshold.name] = own
    for bounds in (state.lower, state.upper):
        program.split(bounds)[1][: len(parameters)] = parameters
    refuse_undefined(formulation, state)

    squares = sum_of_squares((r.weight, r.exact, r.cases) for r in formulation.residuals)
    problems = CaseProblems(program, squares, state, np.zeros(0), np.arange(program.n), slots)
    problems.descend(find_scaling(program, state), steps=20)
    program.split(state.x)[0][:slots] = problems.scores
    # Holding a case to a side of a kink could contradict its constraints, unless it meets them.
    constrained = any(stated.form == "case row" for stated in formulation.stated)
    for profile in profiles_in_turn():
        session = Session(formulation, profile, formulation.completed(state))
        if (solved := solve_exactly(session, session.state, warm=not constrained)).converged:
            break
    refuse_unscored(session, solved)
    scored = formulation.score_frame(solved.state).iloc[: new.n].set_axis(new.index)
    determined = formulation.determined[:, : new.n]
    return scored, undetermined_warning(replace(formulation, dataset=new, determined=determined))
