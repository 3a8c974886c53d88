"""How `spline()` is read, printed and refused."""

import pytest

import pyomo_sem as sem
from tests import samples

DATA = samples.curve(lambda x: x, 20).assign(spline=range(20), few=[0, 1, 2, 3] * 5)


@pytest.mark.parametrize(
    ("written", "printed"),
    [
        ("spline(x1)", "spline(x1, knots=7)"),
        ("spline(`x1`, shape='convex', knots=4)*x2", 'spline(x1, knots=4, shape="convex")*x2'),
        (
            'exp(spline(x1, knots=c(-1, 0, 1.5), shape=c("concave", "increasing")))',
            'exp(spline(x1, knots=c(-1, 0, 1.5), shape=c("increasing", "concave")))',
        ),
        ("knots*spline + shape*x1", "knots*spline + shape*x1"),
        ("spline(spline, knots=3)", "spline(spline, knots=3)"),
    ],
)
def test_what_is_printed_reads_as_the_same_model(written, printed):
    text = sem.Model(f"y = t + {written}").equations(DATA)
    assert f"y = t + {printed}\n" in text and ">=" not in text
    assert sem.Model(text).equations(DATA) == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ spline(x1)", "right side of an equation"),
        ("spline(y) = b*x1", "right side of an equation"),
        ("y = b*x1\nb <= spline(x2)", "right side of an equation"),
        ("y = spline()", "one latent or column"),
        ("y = spline(log(x1))", "one latent or column"),
        ("y = spline(x1, x2)", "one variable"),
        ("y = spline(x1, knots=3, knots=4)", "each option once"),
        ("y = spline(x1, df=4)", "no option 'df'"),
        ("y = spline(x1, knots=2)", "3 to 20 knots"),
        ("y = spline(x1, knots=4.5)", "3 to 20 knots"),
        ("y = spline(x1, knots=k)", "3 to 20 knots"),
        ("y = spline(x1, knots=c(0, 2, 1))", "increasing order"),
        ("y = spline(x1, knots=c(0, 1, inf))", "increasing order"),
        ("y = spline(x1, shape='incresing')", "Did you mean 'increasing'"),
        ("y = spline(x1, shape=c('convex', 'concave'))", "cannot be both"),
        ("y = 2 spline(x1)", "sign is missing"),
        ("y = spline(x1) + x2*spline(x1)", "two splines of 'x1'"),
        ("y = t + b*x1 + spline(x1)", r"Remove 'b\*x1'"),
        ("y = t + spline(xx1)", "no column 'xx1'"),
        ("y = t + splines(x1)", "Did you mean 'spline'"),
        ("y = t + spline(few)", r"'few' has 4. Write spline\(few, knots=4\)"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(sem.SemError, match=message):
        sem.Model(text).fit(DATA)
