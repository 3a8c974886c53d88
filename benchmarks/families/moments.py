"""Constraints on the moments of the scores."""

import numpy as np

from families.drawing import Draw, family, standardised


@family()
def normalised_interaction(d: Draw) -> str:
    first = d.factor("F", "x", marker=False)
    second = d.factor("G", "z", d.correlated(first, d.rng.uniform(-0.5, 0.5)), marker=False)
    paths = d.signed("a", 0.2, 0.8) * first + d.signed("b", 0.2, 0.8) * second
    d.column("y", d.between("t", -2, 2) + paths + d.signed("c", 0.2, 0.6) * first * second, 0.5)
    return """
        normalize: F, G
        y = t + a*F + b*G + c*F*G
    """


@family()
def known_correlation(d: Draw) -> str:
    """Its sign ties the two factors' mirror images to each other."""
    correlation = round(d.sign() * d.rng.uniform(0.3, 0.7), 2)
    first = d.factor("F", "x", marker=False)
    d.factor("G", "z", d.correlated(first, correlation), marker=False)
    return f"""
        normalize: F, G
        cov(F, G) == {correlation}
    """


@family(refused_by="ml")
def known_skewness(d: Draw) -> str:
    """Its sign picks the mirror image."""
    skewed = d.sign() * standardised(d.rng.gamma(d.rng.uniform(2, 6), size=d.n))
    d.factor("F", "x", skewed, marker=False)
    return f"""
        normalize: F
        mean(F^3) == {np.mean(skewed**3):.3f}
    """
