from pathlib import Path

import pytest

from pyomo_sem.algebra.expr import ONE, ZERO, substitute
from pyomo_sem.language import read_model_text
from pyomo_sem.language.spec import Covariance, column, error, latent, param

BOLLEN = """
ind60 =~ x1 + x2 + x3
dem60 =~ y1 + y2 + y3 + y4
dem65 =~ y5 + y6 + y7 + y8
dem60 ~ ind60
dem65 ~ ind60 + dem60
"""
TWO = "f =~ x1 + x2; g =~ y1 + y2\n"
GROWTH = "i =~ 1*w1 + 1*w2 + 1*w3 + 1*w4\ns =~ 0*w1 + 1*w2 + 2*w3 + 3*w4\n"
F0, G0 = "mean(f) == 0", "mean(g) == 0"


def test_bollen_is_its_equation_form_up_to_names(spec_of):
    written = spec_of(read_model_text(Path(__file__).parents[2] / "models/democracy/model.sem"))
    spec = spec_of(BOLLEN)
    pairs = zip(spec.parameters, written.parameters, strict=True)
    renamed = {param(ours): param(theirs) for ours, theirs in pairs}
    assert (spec.latents, spec.columns) == (written.latents, written.columns)
    assert spec.groups[0].constraints == written.groups[0].constraints
    for ours, theirs in zip(spec.groups[0].equations, written.groups[0].equations, strict=True):
        assert (ours.label, ours.left) == (theirs.label, theirs.left)
        assert substitute(ours.right, renamed) is theirs.right
    assert {"x1~1", "dem60=~y2", "dem60~ind60"} < set(spec.parameters)


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("y + z ~ x", ["y = y~x*x + y~1", "z = z~x*x + z~1"]),
        ("y ~ 1 + a*x\n + a*z", ["y = a*x + a*z + y~1"]),
        ("y ~ 0 + -0.5*x + (1/4)*z + sqrt(4)*x:z", ["y = -0.5*x + 0.25*z + 2*x*z"]),
        ("y ~ 'a'*x + label(\"b\")*z + 2*1", ["y = a*x + b*z + 2"]),
        ("y ~ start(2)*a*x + .5?z + 0", ["y = a*x + y~z*z", "start: a = 2, y~z = 0.5"]),
        ("y ~ lower(0)*x + 0", ["y = y~x*x", "y~x >= 0"]),
        ('y ~ x + equal("y ~ x")*z + 0', ["y = y~x*x + y~x*z"]),
        ("y ~ a*x + 0; `y~x` > 0", ["y = a*x", "a >= 0"]),
        ("f = ~ NA*x1 + a*x1 + 1*x2", ["x1 = a*f + x1~1", "x2 = f + x2~1", F0]),
        ("f =~ a*x1 + a*x2; k := 2*a", ["x1 = f + x1~1", "x2 = f + x2~1", F0, "k := 2"]),
        ("f =~ x1; f =~ x2; x2 ~ z", ["x1 = f + x1~1", "x2 = f=~x2*f + x2~z*z + x2~1", F0]),
        (
            "y ~ c*x + b*z; z ~ a*x; total := c + (a*b)",
            ["y = c*x + b*z + y~1", "z = a*x + z~1", "total := c + a*b"],
        ),
    ],
)
def test_terms(lines_of, text, lines):
    assert lines_of(text) == lines


def test_covariances(spec_of):
    text = TWO + "g ~ f + z; x1 ~~ y1 + 0*y2; f ~ ~ 1*f; g ~~ v*g; f ~~ NA*z; y1 ~~ x1"
    assert spec_of(text).groups[0].covariances == (
        Covariance("x1~~y1", error("x1"), error("y1"), param("x1~~y1")),
        Covariance("x1~~y2", error("x1"), error("y2"), ZERO),
        Covariance("f~~f", latent("f"), latent("f"), ONE),
        Covariance("g~~g", error("g"), error("g"), param("v")),
        Covariance("f~~z", latent("f"), column("z"), param("f~~z")),
    )


@pytest.mark.parametrize(
    ("text", "structure"),
    [
        ("g ~ f", ["g = g~f*f", F0, G0]),
        ("g ~ f + f:f", ["g = g~f*f + g~f:f*f*f + g~1", F0, G0]),
        ("g ~ z", ["g = g~z*z + g~1", F0, G0]),
        ("f ~ z; g ~ f", ["f = f~z*z + f~1", "g = g~f*f", F0, G0]),
        ("f ~ g; g ~ f", ["f = f~g*g", "g = g~f*f", F0, G0]),
        ("h =~ f + g", ["f = h", "g = h=~g*h", F0, G0, "mean(h) == 0"]),
        ("g ~ f + 1", ["g = g~f*f + g~1", F0]),
        ("g ~ f + 0*1", ["g = g~f*f", F0, G0]),
        ("g ~ z + 0*1", ["g = g~z*z", F0]),
        ("f ~ 2*1", ["mean(f) == 2", G0]),
        # Downstream of a free mean, lavaan's zero intercept leaves the mean free too.
        ("f ~ 1; x1 ~ 0*1; g ~ f", ["g = g~f*f", "mean(f) == f~1"]),
        # A fixed intercept cannot absorb a shift of g, so centring would change the model.
        ("y1 ~ 0*1; g ~ z", ["g = g~z*z", F0]),
        ("y1 ~ 0*1; g ~ f; f ~ z", ["g = g~f*f", "f = f~z*z"]),
        # Mixed with the equation form.
        ("g = b*f", ["g = b*f", F0, G0]),
        ("g = b*exp(f) + t", ["g = b*exp(f) + t", F0, G0]),
        ("g = b*exp(f)", ["g = b*exp(f)", F0]),
        ("g = b*f + t; y1 ~ 0*1", ["g = b*f + t", F0]),
        ("center: all", [F0, G0]),
        ("center: f penalty 5", [G0, F0 + " penalty 5"]),
        ("mean(f) == 3; g ~ f", ["g = g~f*f", "mean(f) == 3"]),
        ("f ~ 1; g ~ f; center: g", ["g = g~f*f + g~1", "mean(f) == f~1", G0]),
        ("latent: h; x3 = h; h ~ f", ["h = h~f*f + h~1", F0, G0]),
        ("latent: h; x3 = h + t; h ~ f", ["h = h~f*f", F0, G0]),
    ],
)
def test_mean_structure(lines_of, text, structure):
    assert [line for line in lines_of(TWO + text) if line[0] not in "xy"] == structure


def test_growth_conventions(spec_of, lines_of):
    written = GROWTH + "w1 + w2 + w3 + w4 ~ 0*1; i + s ~ 1"
    assert lines_of(GROWTH + "intercepts: latents") == lines_of(written)
    assert spec_of(written).parameters == ("i~1", "s~1")
    assert lines_of(GROWTH + "i + s ~ x; w1 ~ z; intercepts: latents") == [
        "w1 = i + w1~z*z",
        "w2 = i + s",
        "w3 = i + 2*s",
        "w4 = i + 3*s",
        "i = i~x*x + i~1",
        "s = s~x*x + s~1",
    ]


def test_a_pasted_growth_model_gets_a_warning(spec_of):
    assert "intercepts: latents" in spec_of(GROWTH).warnings[0]
    assert spec_of(GROWTH + "intercepts: observed").warnings == ()
    assert spec_of(BOLLEN).warnings == ()
