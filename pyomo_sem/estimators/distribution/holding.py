"""Holds a parameter or a derived quantity of the probability model, for its profile."""

from pyomo_sem.algebra.expr import ZERO, substitute
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.choices import wants_robust_errors
from pyomo_sem.estimators.distribution.fitted import fitted_statement
from pyomo_sem.estimators.holding import PENALISED, Holding
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import param

_ASSUMES_NORMALITY = (
    "A profile assumes normality, though the standard errors are robust. Compare it with "
    "fit.bootstrap()."
)


def hold(results: Results, name: str) -> Holding:
    # Only a fit that maximises the likelihood counts its parameters.
    if results.converged and results.identified and "npar" not in results.measures:
        raise ModelError(PENALISED)
    statement, spec = fitted_statement(results), results.spec
    body = statement.moments[0].implied(spec.derived[name]) if name in spec.derived else param(name)
    body = substitute(body, {param(hidden): ZERO for hidden in statement.hidden})
    warnings = (_ASSUMES_NORMALITY,) * wants_robust_errors(results.options)
    return Holding(spec, name, body, 2.0, warnings, body in map(param, statement.variances))
