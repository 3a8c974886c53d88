"""The estimator `ml`."""

from pyomo_sem.estimators.base import Estimator
from pyomo_sem.estimators.ml.prediction import posterior_means
from pyomo_sem.estimators.ml.results import ml_results, present

MAXIMUM_LIKELIHOOD = Estimator(ml_results, posterior_means, present, takes_ml_options=True)
