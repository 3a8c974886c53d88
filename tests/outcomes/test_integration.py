"""Louis's information against differences, and quasi-random nodes against exact rules."""

import numpy as np
import pandas as pd
import pytest
from integration_speed import squares
from scipy import stats

import pyomo_sem as sem
from pyomo_sem.data.options import DataOptions
from pyomo_sem.estimators.distribution.choices import stated_model
from pyomo_sem.estimators.ml.integration import choice
from pyomo_sem.estimators.ml.integration.quasi_random import _standard_nodes
from pyomo_sem.estimators.ml.likelihood.marginal import Likelihood
from pyomo_sem.fitting import prepare
from pyomo_sem.language import parse
from pyomo_sem.options import Options
from pyomo_sem.solving.registry import find_profile

MODELS = {
    "logit items": ("f =~ u1 + u2 + b1; f ~ x; ordered: all", {"link": "logit"}),
    "a free variance": ("f =~ u1 + u2 + u3; u2 | -1*t1 + 1*t3; u2 ~~ u2; ordered: all", {}),
    "covarying errors": ("u1 + c + y1 ~ x; ordered: u1; censored: c below -0.5 above 2", {}),
    "curves and a centred latent": (
        "f =~ u1 + u2; h =~ y1 + y2; h = a*f + exp(r*f) + t; center: h; ordered: u1, u2",
        {},
    ),
    "products of parameters": (
        "latent: f; y1 = a*f; y2 = a*b*f; k = t + exp(a*b*f); f ~~ 1*f; count: k",
        {"counts": "negative binomial"},
    ),
    "a missing predictor": ("k ~ y1 + x; count: k", {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_and_the_information_match_differences(name, survey):
    text, chosen = MODELS[name]
    data = survey[:60].assign(y1=survey.y1.mask(survey.index % 7 == 0))
    data = data.assign(u1=data.u1.mask(data.index % 9 == 0))
    spec, dataset = prepare(parse(text), data, DataOptions())
    options = Options(find_profile("ipopt"), estimator="ml", ml_options=chosen)
    statement = stated_model(spec, dataset, options)[0]

    def value(name):
        if "|" in name:
            return 0.9 * (int(name[-1]) - 2)
        return 0.9 if name in statement.variances else 0.25

    x, likelihood = np.array([*map(value, statement.free)]), Likelihood(statement, dataset)
    with np.errstate(all="ignore"):
        likelihood.adapt(x, 1e-7)
        steps = 1e-5 * np.eye(len(x))
        pairs = [(likelihood(x + step), likelihood(x - step)) for step in steps]
        gradient, information = likelihood(x).gradient, likelihood.information(x)
    assert gradient == pytest.approx([(a.loglik - b.loglik) / 2e-5 for a, b in pairs], abs=2e-3)
    differences = np.array([(b.gradient - a.gradient) / 2e-5 for a, b in pairs])
    assert information == pytest.approx(differences, rel=1e-3, abs=5e-3)


@pytest.mark.parametrize("dimensions", [4, 7])
def test_quasi_random_nodes_have_the_normal_moments(dimensions):
    points, weights = _standard_nodes(7, dimensions)
    weights = np.exp(weights + stats.norm.logpdf(points).sum(axis=0))
    assert (points * weights) @ points.T == pytest.approx(np.eye(dimensions), abs=1e-4)
    assert points**4 @ weights == pytest.approx(3, abs=0.4)


def test_quasi_random_nodes_agree_with_exact_quadrature(ml, monkeypatch):
    rng = np.random.default_rng(2)
    z = rng.normal(size=(4, 200))
    data = pd.DataFrame({f"x{j}": z[j] + rng.normal(0, 0.6, 200) for j in range(4)})
    data["y"] = 0.4 * z[0] * z[1] + 0.3 * z[2] * z[3] + rng.normal(0, 0.5, 200)
    text = "".join(f"F{j} =~ x{j}; x{j} ~~ 0.36*x{j}\n" for j in range(4)) + "y ~ F0:F1 + F2:F3"
    exact = ml(text, data)
    monkeypatch.setattr(choice, "needing_quadrature", lambda *_: None)
    choice.kernel_of.cache_clear()
    fits = [ml(text, data, seed=seed) for seed in (0, 0, 1)]
    choice.kernel_of.cache_clear()
    assert "integration_error" not in exact.measures
    assert fits[0].params.equals(fits[1].params) and not fits[0].params.equals(fits[2].params)
    errors = exact.table()["se"]
    for fit in fits[1:]:
        assert 0 < fit.measures["integration_error"] <= 0.025
        assert ((fit.params - exact.params) / errors).abs().max() < 0.05
        assert (fit.table()["se"] / errors - 1).abs().max() < 0.02
        gap = abs(fit.measures["loglik"] - exact.measures["loglik"])
        assert gap < 4 * fit.measures["loglik_error"] < 0.2


def test_five_squares_fit_and_a_ridge_among_them_is_found(ml):
    text, data = squares(5, 150)
    fit = ml(text, data)
    assert fit.converged and fit.identified and not fit.warnings
    pd.testing.assert_frame_equal(fit.predict(data[:5]), fit.scores[:5], atol=0.01)
    ridge = ml(text.replace("F0 =~ ", "F0 =~ NA*"), data)
    assert ridge.identified is False and "F0~~F0" in ridge.warnings[0]


def test_too_few_nodes_get_a_warning(ml, survey):
    options = {"ordered": True, "ml_options": {"nodes": 3, "link": "logit"}}
    fit = ml("f =~ u1 + u2 + u3", pd.concat([survey] * 50), **options)
    assert any("integration is not accurate" in warning for warning in fit.warnings)


def test_a_steep_item_gets_the_nodes_that_it_needs(ml, survey):
    steep = survey.assign(u2=survey.u1.where(survey.index % 3 > 0, survey.u2))
    fit = ml("f =~ u1 + u2 + u3", steep, ordered=True)
    assert fit.table()["std"].filter(like="f=~").max() > 0.9 and not fit.warnings


def test_a_design_draws_what_the_likelihood_describes(ml):
    design = sem.Design(
        "f =~ u + y; k + c ~ f; ordered: u; count: k; censored: c below 0",
        params={"f=~y": 0.8, "k~f": 0.4, "c~f": 0.7, "u|t1": -1, "u|t2": 0.5, "k~~k": 0.4},
        error_sds={"y": 0.5, "c": 0.6},
        exogenous={"f": {"sd": 1.2}},
        ml_options={"link": "logit", "counts": "negative binomial"},
    )
    fit = ml(design.text, sem.simulate(design, 3000), ml_options=design.ml_options)
    z = (fit.params - pd.Series(design.population.truth)).dropna() / fit.table()["se"]
    assert z.count() == len(fit.params) and z.abs().max() < 3.3
