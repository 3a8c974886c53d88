"""The options of a likelihood, and the probability model that they and the data choose."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.expr import names
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError, ModelError, did_you_mean, listing
from pyomo_sem.estimators.distribution.mixture import component_count
from pyomo_sem.estimators.distribution.outcome_checks import check_outcomes
from pyomo_sem.estimators.distribution.statement import Statement, predictor_columns, statement_of
from pyomo_sem.families.registry import FamilyChoice, refuse_idle_choices
from pyomo_sem.language.spec import COLUMN, Spec
from pyomo_sem.options import Options

SATORRA_BENTLER = "satorra-bentler"


def check_likelihood_options(options: Options, known: Sequence[str]) -> None:
    """`known` are the estimator's `ml_options`."""
    given, estimator = options.ml_options, options.estimator
    for name in given:
        if name not in known:
            raise ModelError(
                f"{estimator} has no option '{name}'.{did_you_mean(str(name), known)} "
                f"Its options are {', '.join(known)}."
            )
    if (se := given.get("se", "observed")) not in ("observed", "robust", SATORRA_BENTLER):
        raise ModelError(
            f"The ml option se must be 'observed' or 'robust' (lavaan's MLR), or "
            f"'{SATORRA_BENTLER}' (its MLM), not {se!r}."
        )
    if not isinstance(fixed_x := given.get("fixed_x"), bool | None):
        raise ModelError(f"The ml option fixed_x must be true or false, not {fixed_x!r}.")
    if options.weights != "Ww":
        which = "weights of your own" if options.strategy == "own" else f"weights {options.weights}"
        raise ModelError(
            f"{estimator} estimates the error variances, and so takes no {which}. Leave the "
            "weights out; to fix an error variance, write a line such as 'x1 ~~ 0.25*x1'."
        )


def kind_of_errors(options: Options) -> str:
    """For the options that `stated_model` has settled."""
    return str(options.ml_options.get("se", "observed"))


def wants_robust_errors(options: Options) -> bool:
    return kind_of_errors(options) != "observed"


def without_mixture(options: Options) -> Options:
    rest = {name: value for name, value in options.ml_options.items() if name != "mixture"}
    return replace(options, ml_options=rest)


def _with_errors_for(dataset: Dataset, options: Options) -> Options:
    if not dataset.design:
        return options
    if options.ml_options.get("se") == "observed":
        raise ModelError(
            f"With {dataset.design} only robust standard errors are valid. Leave out the ml "
            "option se=observed."
        )
    return replace(options, ml_options={"se": "robust", **options.ml_options})


def _check_satorra_bentler(statement: Statement, dataset: Dataset) -> None:
    """Their corrections are for a model of the means and covariances of complete data."""
    modelled = names(*statement.systems[0].variables, kind=COLUMN)
    gaps = [name for name in modelled if np.isnan(dataset.columns[name][dataset.used]).any()]
    if not statement.is_linear or statement.further or statement.spec.penalties:
        raise ModelError(
            f"se={SATORRA_BENTLER} is for linear models of continuous outcomes, without penalties "
            "or constraints on every case. Use se=robust."
        )
    if gaps:
        raise DataError(
            f"se={SATORRA_BENTLER} needs complete data, and {listing(gaps)} has missing values. "
            "Use se=robust to keep those cases, or missing='listwise' (--missing)."
        )


def _takes_predictors_as_given(
    spec: Spec, dataset: Dataset, asked: bool | None
) -> tuple[bool, list[str]]:
    """Unless one is missing or has a `~~`: then all of them get a distribution. Also warnings."""
    predictors, used = predictor_columns(spec), dataset.used
    gaps = [name for name in predictors if np.isnan(dataset.columns[name][used]).any()]
    sides = (side for g in spec.groups for c in g.covariances for side in (c.left, c.right))
    linked = names(*sides, kind=COLUMN)
    if asked and linked:
        raise ModelError(
            f"With fixed_x the predictor {listing(linked)} has no variance or covariance to "
            "estimate. Remove its '~~', or leave out fixed_x."
        )
    if asked and gaps:
        raise DataError(
            f"With fixed_x the predictor {listing(gaps)} cannot have missing values. Leave out "
            "fixed_x to keep those cases, or use missing='listwise' (--missing)."
        )
    if asked is not None or not gaps:
        return not linked and asked is not False, []
    return False, [
        f"Predictors have missing values ({listing(gaps)}). To keep those cases, the fit takes the "
        "observed predictors to be jointly normal, and estimates their means and covariances. "
        "missing='listwise' (--missing) would leave the cases out."
    ]


def _refuse_empty_outcomes(statement: Statement, dataset: Dataset) -> None:
    for number, (group, system) in enumerate(
        zip(statement.spec.groups, statement.systems, strict=True)
    ):
        for name in names(*system.variables, kind=COLUMN):
            if np.isnan(dataset.columns[name][dataset.group_of_case == number]).all():
                raise DataError(
                    f"The column '{name}' has no values in the group '{group.name}'. "
                    "Leave out the column or the group."
                )


def stated_model(
    spec: Spec, dataset: Dataset, options: Options
) -> tuple[Statement, Options, list[str]]:
    """The model, the options that give it again on other cases, and the warnings."""
    fixed_x, warnings = _takes_predictors_as_given(spec, dataset, options.ml_options.get("fixed_x"))
    if not fixed_x:
        # Replicates and new cases must get the same model, whichever values they lack.
        options = replace(options, ml_options={**options.ml_options, "fixed_x": False})
    refuse_idle_choices(spec, options.ml_options)
    families, count = FamilyChoice.of(options.ml_options), component_count(options.ml_options)
    statement = statement_of(spec, fixed_x, choice=families, components=count)
    check_outcomes(statement, dataset)
    _refuse_empty_outcomes(statement, dataset)
    if kind_of_errors(options) == SATORRA_BENTLER:
        _check_satorra_bentler(statement, dataset)
    return statement, _with_errors_for(dataset, options), warnings
