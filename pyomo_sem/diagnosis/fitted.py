"""The fits that can be diagnosed, and their probability model."""

from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.distribution.fitted import FittedModel, fitted_statement, fitted_values
from pyomo_sem.inference.results import Results


def model_to_diagnose(results: Results, subject: str) -> FittedModel:
    """Raises ModelError unless `subject`, such as "reliability", has a meaning for this fit."""
    if "loglik" not in results.measures:
        raise ModelError(
            f"The estimator {results.options.estimator} gives no {subject}: it has no "
            "likelihood, and estimates no variances. Use the estimator ml or laplace."
        )
    if results.edited:
        raise ModelError(
            f"A fit of an edited Pyomo model has no {subject}. State your edits in the model "
            "text and fit again."
        )
    if not (results.converged and results.identified):
        raise ModelError(
            f"Only a converged fit of an identified model has {subject}, and this one's status "
            f"is '{results.status}'. Follow fit.warnings first."
        )
    statement = fitted_statement(results)
    return FittedModel(statement, results.dataset, fitted_values(statement, results))


def model_of_covariances(results: Results, subject: str) -> FittedModel:
    """The same, for what compares the columns' covariances with the model's."""
    model = model_to_diagnose(results, subject)
    if outcomes := results.spec.outcomes:
        raise ModelError(
            "A model with ordinal, count or censored outcomes "
            f"({listing(outcome.column for outcome in outcomes)}) has no {subject}. Read "
            "fit.table(standardized=True), and compare models with lr_test."
        )
    return model
