"""Twins, and other models of several groups."""

import numpy as np

from families.drawing import Draw, family


@family(refused_by="cls")
def twins(d: Draw) -> str:
    """The ACE model, whose likelihood has no slope at a = 0 or c = 0."""
    relatedness = np.where(d.two_groups(), 0.5, 1.0)
    sd = d.rng.uniform(1, 15)
    a, c = d.between("a", 0.55 * sd, 0.8 * sd), d.between("c", 0.4 * sd, 0.6 * sd)
    shared = d.between("m", 0, 5 * sd) + c * d.normal() + a * np.sqrt(relatedness) * d.normal()
    for name in ("y1", "y2"):
        d.column(name, shared + a * np.sqrt(1 - relatedness) * d.normal(), noise=0.45 * sd)
    d.known("e2", (0.45 * sd) ** 2)
    return """
        A1 =~ NA*y1 + a*y1; A2 =~ NA*y2 + a*y2
        C1 =~ NA*y1 + c*y1; C2 =~ NA*y2 + c*y2
        A1 ~~ 1*A1 + c(1, 0.5)*A2; A2 ~~ 1*A2
        C1 ~~ 1*C1 + 1*C2; C2 ~~ 1*C2
        A1 + A2 ~~ 0*C1 + 0*C2
        y1 ~~ e2*y1; y2 ~~ e2*y2
        y1 + y2 ~ m*1
        equal: residuals
    """


@family()
def proportional_slopes(d: Draw) -> str:
    """An invariant factor, with a curve in each group whose slopes are in a known ratio."""
    second = d.two_groups()
    scores = d.normal()
    for members in (second, ~second):
        scores[members] -= scores[members].mean()
    factor = d.factor("F", "x", scores)
    slopes = d.signed("b", 0.4, 1.2), d.signed("b.g2", 0.4, 1.2)
    level = np.where(second, d.between("t.g2", -2, 2), d.between("t", -2, 2))
    curve = np.where(second, slopes[1], slopes[0]) * factor + d.signed("q", 0.2, 0.5) * factor**2
    d.column("y", level + curve, noise=0.5)
    return f"""
        y = t + b*F + q*F^2
        equal: `F=~x2`, `F=~x3`, q
        b.g2 == {slopes[1] / slopes[0]:.4f}*b
    """


@family()
def relative_potency(d: Draw) -> str:
    """Two drugs with parallel curves, of which the weaker is known."""
    second = d.two_groups()
    half = d.magnitude("half", 0.05, 500)
    other = d.known("half.g2", half * d.rng.uniform(1.5, 8))
    dose = d.column("dose", half * 10 ** d.uniform(-1.5, 2.2))
    hill = d.between("hill", 0.8, 2)
    share = 1 / (1 + (np.where(second, other, half) / dose) ** hill)
    d.column("y", d.between("e0", 0, 20) + d.signed("emax", 30, 80) * share, noise=4)
    return """
        y = e0 + emax*dose^hill/(half^hill + dose^hill)
        equal: e0, emax, hill
        half.g2 >= half
    """
