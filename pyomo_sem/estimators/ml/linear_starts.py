"""Start values for a linear model, at a cost that does not grow with the number of cases."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.distribution.patterns import GroupMoments, centred, group_moments
from pyomo_sem.estimators.distribution.starts import StartFinder, StartValues
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.estimators.ml.likelihood.linear import LinearLikelihood
from pyomo_sem.estimators.multistart import Alternatives
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.spec import PARAM, Spec

# Of each group, for a start by least squares.
_MOST_CASES = 3000
# A marker that correlates less with its latent leaves the sign of the other loadings in doubt.
_WEAK_MARKER = 0.4
# A component takes up part of its indicators' errors. Their variances start at so many times
# what it leaves, and at no less than this share of the indicator's.
_INFLATION, _LEAST_ERROR = 1.4, 0.05
# Of a matrix of correlations: a smaller eigenvalue is none.
_DEPENDENT = 1e-10


def _pairwise(moments: GroupMoments) -> Array:
    """The covariances of the outcomes and the predictors, each from the cases that have both."""
    means, products, pairs = moments.by_outcome[1], 0.0, 0.0
    for batch in moments.batches:
        given = batch.predictors - batch.predictors[..., :1] * moments.predictor_means
        rows = np.concatenate([centred(batch, means), given * moments.varies], axis=2)
        rows = rows.reshape(-1, rows.shape[2])
        present = np.hstack([batch.present, np.ones(given.shape[::2], dtype=bool)])
        products += rows.T @ rows
        pairs += present.T * batch.counts @ present
    return np.asarray(products / pairs)


def _with_components(system: System, observed: Array, count: int) -> Array | None:
    """The covariances of all variables and the predictors, if each of the `count` latents is the
    first principal component of what depends on it alone. None if that is not to be trusted."""
    joint = np.zeros((count + len(observed),) * 2)
    joint[count:, count:] = observed
    causes: dict[int, list[int]] = defaultdict(list)
    for j, k in system.beta:
        causes[j] += [k] * (k < count)
    own = {q: [j for j in causes if causes[j] == [q]] for q in range(count)}
    while own:
        known = ((q, [j for j in own[q] if j >= count] or own[q]) for q in own)
        q, rows = next(((q, r) for q, r in known if r and own.keys().isdisjoint(r)), (0, []))
        markers = [j for (j, k), slope in system.beta.items() if k == q and slope.op == "num"]
        if not rows or (markers and markers[0] not in rows):
            return None
        lead, block = (markers or rows)[0], joint[rows][:, rows]
        sds = np.sqrt(block.diagonal())
        sizes, axes = np.linalg.eigh(block / np.outer(sds, sds))
        shared = (axes[:, -1] / sds / np.sqrt(sizes[-1])) @ joint[rows]
        if not abs(shared[lead]) > _WEAK_MARKER * np.sqrt(joint[lead, lead]):
            return None
        if markers:
            scale = shared[lead] / system.beta[lead, q].value
        else:
            variance = system.psi[q, q].value if (q, q) in system.psi else 0.0
            scale = np.copysign(np.sqrt(variance or 1.0), shared[lead])
        joint[q] = joint[:, q] = scale * shared
        joint[q, q] = scale**2
        del own[q]
    return joint


def _suggestions(system: System, joint: Array, count: int) -> Iterator[tuple[Expr, float]]:
    """Values for the entries but the intercepts, from each equation's regression."""
    size = len(system.variables)
    sds = np.sqrt(joint.diagonal())
    sds[sds == 0] = 1.0
    correlations = joint / np.outer(sds, sds)
    equations: dict[int, dict[int, Expr]] = defaultdict(dict)
    for (j, k), entry in system.beta.items():
        equations[j][k] = entry
    for (j, k), entry in system.gamma.items():
        equations[j] |= {size + k: entry} if k else {}
    explained = {j for j, terms in equations.items() if terms}
    instruments = [k for k in range(len(joint)) if k not in explained]
    endogenous = set() if count else _endogenous(system)
    residuals, variances = np.eye(len(joint)), joint.diagonal().copy()
    for j, terms in equations.items():
        residual = residuals[j]
        residual[list(terms)] = [-entry.value * sds[k] / sds[j] for k, entry in terms.items()]
        if free := [k for k, entry in terms.items() if entry.kind == PARAM]:
            rows = correlations[free]
            if j in endogenous:
                rows = _first_stage(correlations, free, instruments)
            slopes = np.linalg.lstsq(rows[:, free], rows @ residual, _DEPENDENT)[0]
            residual[free] = -slopes
            yield from zip(map(terms.__getitem__, free), slopes * sds[j] / sds[free], strict=True)
        share = residual @ correlations @ residual
        if j >= count and any(k < count for k in terms):
            share *= _INFLATION
        variances[j] *= max(share, _LEAST_ERROR)
    for (j, k), entry in system.psi.items():
        if j == k:
            yield entry, variances[j]
        elif not count:
            yield entry, residuals[j] @ correlations @ residuals[k] * sds[j] * sds[k]
        else:
            yield entry, 0.9 * joint[j, k] if explained.isdisjoint((j, k)) else 0.0


def _endogenous(system: System) -> set[int]:
    """The equations with a regressor that their own error reaches, or one that covaries with it."""
    edges = [(k, j) for j, k in system.beta]
    sources = {j: {j} for j, _ in system.beta}
    for pair in system.psi:
        for j in sources.keys() & pair:
            sources[j].update(pair)
    reached = {j: reach(own, edges) for j, own in sources.items()}
    return {j for j, k in system.beta if k in reached[j]}


def _first_stage(correlations: Array, regressors: list[int], instruments: list[int]) -> Array:
    """The covariances of the regressors' fitted values with all variables, for two-stage least
    squares. Those of the regressors themselves, if the instruments do not tell them apart."""
    rows = correlations[instruments]
    fitted = np.linalg.lstsq(rows[:, instruments], rows[:, regressors], _DEPENDENT)[0].T @ rows
    is_told = np.linalg.eigvalsh(fitted[:, regressors])[0] > _DEPENDENT
    return fitted if is_told else correlations[regressors]


def _is_plain(statement: Statement) -> bool:
    """Whether each entry is a number or a parameter, and nothing else bears on signs or sizes."""
    for system in statement.systems:
        cells = (*system.beta.values(), *system.psi.values(), *system.gamma.values())
        if any(entry.args for entry in cells) or any(
            entry.value for (j, k), entry in system.psi.items() if j != k
        ):
            return False
    stated = (c for group in statement.spec.groups for c in group.constraints)
    is_constrained = statement.rows or any(c.kind in ("general", "normalize") for c in stated)
    return not (is_constrained or statement.spec.starts)


def from_moments(statement: Statement, dataset: Dataset) -> StartValues | None:
    """None unless the model is plain, and each latent has indicators of its own."""
    if not _is_plain(statement):
        return None
    count, found = len(statement.spec.latents), defaultdict(list)
    for group, system in enumerate(statement.systems):
        observed = _pairwise(group_moments(statement, dataset, group))
        varies = (observed.diagonal()[: len(system.variables) - count] > 0).all()
        if not (varies and np.isfinite(observed).all()):
            return None
        if (joint := _with_components(system, observed, count)) is None:
            return None
        for entry, value in _suggestions(system, joint, count):
            found[entry.name].append(value)
    x = np.array([sum(own := found.get(name, [0.0])) / len(own) for name in statement.free])
    # The likelihood is quadratic in the intercepts, so one step finds the best.
    if not (there := LinearLikelihood(statement, dataset)(x)).is_finite:
        return None
    rest = np.array([name not in found for name in statement.free]) & (there.own_information > 0)
    unit = there.own_information[rest] ** -0.5
    scaled = there.outer[rest][:, rest] * np.outer(unit, unit)
    x[rest] = unit * np.linalg.lstsq(scaled, unit * there.gradient[rest], _DEPENDENT)[0]
    variances = statement.variances
    is_variance = [name in variances for name in statement.free]
    return StartValues(x, np.zeros((count, 0)), np.where(is_variance, x, np.nan), True)


def _some_cases(dataset: Dataset) -> Indices | None:
    """None for all. Those with a column's extremes are among them, so that it still varies."""
    if dataset.summaries or dataset.n <= _MOST_CASES * len(dataset.group_names):
        return None
    chosen, rng = [], np.random.default_rng(0)
    for group in range(len(dataset.group_names)):
        cases = dataset.cases_in(group)
        chosen.append(rng.choice(cases, min(len(cases), _MOST_CASES), replace=False))
        for column in dataset.columns.values():
            if not np.fmin.reduce(some := column[chosen[-1]]) < np.fmax.reduce(some):
                ends = [np.nanargmin(column[cases]), np.nanargmax(column[cases])]
                chosen[-1] = np.append(chosen[-1], cases[ends])
    return np.unique(np.concatenate(chosen))


class LinearStarts(StartFinder):
    """First from the moments, if the model allows. Then by least squares, on some of the cases."""

    def __init__(self, spec: Spec, statement: Statement, dataset: Dataset) -> None:
        self._cases, self._all = _some_cases(dataset), dataset
        some = dataset if self._cases is None else dataset.take(self._cases)
        super().__init__(spec, statement, some)

    @cached_property
    def _from_moments(self) -> StartValues | None:
        return from_moments(self._statement, self._all)

    @property
    def alternatives(self) -> Alternatives:
        return super().alternatives if self._from_moments is None else Alternatives()

    def in_turn(self, start: Start | None = None) -> Iterator[StartValues]:
        if start is None and self._from_moments is not None:
            yield self._from_moments
        yield from super().in_turn(start)

    def mirror_images(self, values: pd.Series, scores: Array) -> Iterator[StartValues]:
        own = scores if self._cases is None else scores[:, self._cases]
        return super().mirror_images(values, own)


def start_finder(spec: Spec, statement: Statement, dataset: Dataset) -> StartFinder:
    return (LinearStarts if statement.is_linear else StartFinder)(spec, statement, dataset)
