"""Fits a mixture, from the fit with normal latents, and chooses its number of components."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.distribution.choices import stated_model, without_mixture
from pyomo_sem.estimators.distribution.fitted import takes_predictors_as_given
from pyomo_sem.estimators.distribution.mixture import (
    AUTO,
    MOST_COMPONENTS,
    Mixture,
    component_count,
    is_shape_parameter,
    mixed_latents,
)
from pyomo_sem.estimators.distribution.starts import StartValues
from pyomo_sem.estimators.distribution.statement import Statement, statement_of
from pyomo_sem.estimators.ml.estimate import Maximisation, estimate, finished, from_given_start
from pyomo_sem.estimators.ml.likelihood.evaluation import Evaluation
from pyomo_sem.estimators.ml.mixture_starts import ScoreMixtures
from pyomo_sem.estimators.ml.optimisation.ascent import Budget
from pyomo_sem.estimators.ml.optimisation.maximiser import Maximiser
from pyomo_sem.estimators.ml.settings import Settings, checked_settings, refuse_further_constraints
from pyomo_sem.estimators.multistart import best_of, reported_optima, was_cut_short
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options
from pyomo_sem.progress import progress

# Starts to try, if each fails.
_ATTEMPTS = 3
_NO_START = (
    "A mixture starts from the fit with normal latents, and there the exogenous latents have a "
    "variance of 0 or a correlation beyond 1, or the model has no likelihood. Mend that fit first, "
    "without the ml option mixture."
)
_NOT_TRIED = "No mixture was tried, because the fit with normal latents is not sound."
_BY_SHAPE_ALONE = (
    "With normal latents this model is not identified, so the estimates rest on the mixture's "
    "shape alone and are fragile. Fit it without the ml option mixture, and follow the warning."
)
_PASSED_OVER = (
    "BIC prefers {} components, but that fit failed, so this one has {}. To see why, set the ml "
    "option mixture={}."
)


def _bic_gain(loglik_gain: float, added_parameters: float, dataset: Dataset) -> float:
    """By how much BIC falls. Unequal weights make a gain larger by chance, which is taken out."""
    chi2 = 2 * loglik_gain * dataset.effective_size / dataset.size
    return float(chi2 - added_parameters * np.log(dataset.size))


@dataclass(frozen=True, eq=False)
class _Climb:
    """An ascent that has come near its maximum, which is enough to compare it with others."""

    run: Maximiser
    here: Evaluation
    budget: Budget
    # With what the next finer nodes add.
    loglik: float

    @cached_property
    def end(self) -> Maximisation:
        return finished(self.run, self.here, self.budget, check=True)


class _Search:
    def __init__(
        self, spec: Spec, options: Options, settings: Settings, normal: Maximisation
    ) -> None:
        self._spec, self._options, self._settings, self._normal = spec, options, settings, normal
        likelihood, x = normal.maximum.likelihood, normal.maximum.value.x
        self._dataset, self._scores = likelihood.dataset, likelihood.scores(x)[0]
        self._groups, rng = [], np.random.default_rng(options.seed)
        for group, matrices in enumerate(likelihood.fitted(x).matrices):
            system = matrices.positions.system
            own = [system.variables.index(q) for q in mixed_latents(system)]
            cases = self._dataset.cases_in(group)
            given = self._scores[cases][:, own], self._dataset.weights_of(cases)
            self._groups.append(ScoreMixtures(*given, matrices.psi[np.ix_(own, own)], rng))
        self._shapes: dict[int, list[Array]] = {}
        self._common, self._climbs = x, dict[tuple[int, int], _Climb | None]()

    def _climb(self, count: int, number: int) -> _Climb | None:
        """From the start of this `number`."""
        if (count, number) in self._climbs:
            return self._climbs[count, number]
        settings, wanted = self._settings, max(self._options.starts, _ATTEMPTS)
        if count not in self._shapes:
            self._shapes[count] = [*np.hstack([own.shapes(count, wanted) for own in self._groups])]
        statement = statement_of(self._spec, bool(settings.fixed_x), True, settings.families, count)
        shape, variances = self._shapes[count][number], self._normal.ending.start.variances
        start = StartValues(
            np.append(self._common, shape), self._scores.T, np.append(variances, shape * np.nan)
        )
        run, found = Maximiser(statement, self._dataset, settings, start), None
        with progress(f"Fitting {count} components") as advance:
            budget = Budget(settings.max_iter, settings.time_limit, advance)
            if (here := run.begin()) is not None:
                here = run.approach(here, budget)
                found = _Climb(
                    run, here, budget, here.loglik + run.likelihood.quadrature_error()[0]
                )
        return self._climbs.setdefault((count, number), found)

    def _fit(self, count: int) -> Maximisation | None:
        fits: list[Maximisation] = []
        for number in range(max(self._options.starts, _ATTEMPTS)):
            if number >= self._options.starts and any(
                fit.is_sound or was_cut_short(fit.stop, len(fit.history)) for fit in fits
            ):
                break
            if climb := self._climb(count, number):
                fits.append(climb.end)
        if not fits:
            return None
        endings = [fit.ending for fit in fits]
        best = fits[endings.index(best_of(endings))]
        return replace(best, optima=reported_optima(endings, self._options))

    def gain(self, count: int) -> float:
        """By how much so many components lower the normal fit's BIC; NaN if they cannot start."""
        climbs = [*filter(None, (self._climb(count, k) for k in range(self._options.starts)))]
        if not climbs:
            return np.nan
        best, common = max(climbs, key=lambda climb: climb.loglik), len(self._common)
        self._common = best.here.x[:common]
        return _bic_gain(
            best.loglik - self._normal.loglik, len(best.here.x) - common, self._dataset
        )

    def with_components(self, count: int) -> Maximisation:
        if (found := self._fit(count)) is None:
            raise ModelError(_NO_START)
        rests_on_shape = found.is_sound and self._normal.maximum.flat_directions.size > 0
        return replace(found, warnings=(_BY_SHAPE_ALONE,) * rests_on_shape)

    def by_bic(self) -> tuple[Maximisation, int]:
        """Adds components for as long as BIC falls. Also the most that were tried."""
        gains = {1: 0.0}
        for count in range(2, MOST_COMPONENTS + 1):
            if np.isnan(gain := self.gain(count)):
                break
            gains[count] = gain
            if gain <= gains[count - 1]:
                break
        ranked = sorted(gains, key=lambda count: -gains[count])
        for count in ranked:
            found = self._normal if count == 1 else self._fit(count)
            if found is not None and found.is_sound:
                break
        assert found is not None
        passed = (_PASSED_OVER.format(ranked[0], count, ranked[0]),) * (count != ranked[0])
        return replace(found, warnings=passed), max(gains)


def estimate_mixture(
    spec: Spec,
    statement: Statement,
    dataset: Dataset,
    options: Options,
    settings: Settings,
    start: Start | None,
) -> tuple[Maximisation, int | None]:
    """With "auto", also the most components that were tried."""
    is_auto = options.ml_options["mixture"] == AUTO
    if start is not None and not is_auto:
        found = from_given_start(statement, dataset, settings, start)
        if found is not None:
            return found, None
    plain = statement_of(spec, bool(settings.fixed_x), choice=settings.families)
    for system in plain.systems:
        Mixture.of(system, 1, "")  # refuses a model without exogenous latents
    normal = estimate(spec, plain, dataset, options, settings, None)
    try:
        search = _Search(spec, options, settings, normal)
    except np.linalg.LinAlgError:
        search = None
    if is_auto and not (search and normal.is_sound):
        return replace(normal, warnings=(*normal.warnings, _NOT_TRIED)), 1
    if search is None:
        raise ModelError(_NO_START)
    found, tried = (
        search.by_bic() if is_auto else (search.with_components(statement.components), None)
    )
    return replace(found, warnings=(*normal.warnings, *found.warnings)), tried


@np.errstate(all="ignore")
def gain_of_a_component(results: Results, options: Options) -> float:
    """By how much one more component lowers BIC, under ml with these `options`.

    Raises ModelError if ml cannot tell.
    """
    spec, dataset, count = results.spec, results.dataset, component_count(options.ml_options)
    statement, options, _ = stated_model(spec, dataset, without_mixture(options))
    refuse_further_constraints(statement)
    settings = replace(checked_settings(options), fixed_x=takes_predictors_as_given(options))
    start = Start(results.params.drop([*spec.derived]).to_numpy(), results.scores.to_numpy().T)
    # Least squares has no variances to start from.
    normal = estimate(
        spec,
        statement,
        dataset,
        options,
        settings,
        start if results.score_sds is not None else None,
    )
    gain = np.nan
    with suppress(np.linalg.LinAlgError):
        gain = _Search(spec, options, settings, normal).gain(count + 1) if normal.is_sound else gain
    if np.isnan(gain):
        raise ModelError("ml finds no sound fit with normal latents, which a mixture starts from.")
    if count == 1:
        return gain
    shapes = sum(map(is_shape_parameter, results.params.index))
    return gain - _bic_gain(-results.objective - normal.loglik, shapes, dataset)
