"""The estimators by name."""

from collections.abc import Mapping
from typing import Any

from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.base import Estimator
from pyomo_sem.estimators.cls.estimator import LEAST_SQUARES
from pyomo_sem.estimators.laplace.estimator import LAPLACE
from pyomo_sem.estimators.ml.estimator import MAXIMUM_LIKELIHOOD
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options

ESTIMATORS = {"cls": LEAST_SQUARES, "laplace": LAPLACE, "ml": MAXIMUM_LIKELIHOOD}
# The methods of a study, each with the arguments of `Options` that choose it.
METHODS: Mapping[str, Mapping[str, Any]] = {
    strategy or name: {"estimator": name} | ({"weights": strategy} if strategy else {})
    for name, estimator in ESTIMATORS.items()
    for strategy in estimator.strategies or [""]
}


def find_estimator(options: Options) -> Estimator:
    if options.estimator not in ESTIMATORS:
        raise ModelError(
            f"There is no estimator {options.estimator!r}. Use 'cls', 'laplace' or 'ml'. The last "
            "two use all the values there are (FIML), and have robust errors (MLR) with the ml "
            "option se=robust."
        )
    if "mixture" in options.ml_options and not ESTIMATORS[options.estimator].takes_mixtures:
        raise ModelError(
            f"{options.estimator} cannot take the ml option mixture, which needs the latents "
            "integrated out. Use estimator='ml' (--estimator ml)."
        )
    if options.ml_options and not ESTIMATORS[options.estimator].takes_ml_options:
        raise ModelError(
            "ml_options apply only with estimator='ml' or 'laplace'. Set it, or drop them."
        )
    if options.loss != "squared" and not ESTIMATORS[options.estimator].takes_losses:
        raise ModelError(
            f"{options.estimator} maximises a likelihood, and so cannot take the loss "
            f"{options.loss}. Use the estimator cls, or leave the loss out."
        )
    return ESTIMATORS[options.estimator]


def no_pyomo_model(options: Options) -> ModelError:
    return ModelError(
        f"The estimator {options.estimator} is no Pyomo model, so it has none to build or to give "
        "to several solvers. Use the estimator laplace, which has the same parameters."
    )


def refuse_other_outcomes(spec: Spec, options: Options) -> None:
    if spec.outcomes and not find_estimator(options).takes_outcomes:
        kinds = " or ".join(dict.fromkeys(outcome.kind for outcome in spec.outcomes))
        raise ModelError(
            f"{options.estimator} takes every outcome as continuous, and the model declares "
            f"{listing(outcome.column for outcome in spec.outcomes)} {kinds}. Use estimator='ml' "
            "(--estimator ml)."
        )
