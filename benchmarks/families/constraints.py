"""Order, product, ratio and norm constraints on parameters."""

import numpy as np

from families.drawing import Draw, family, standardised


@family()
def ordered_loadings(d: Draw) -> str:
    """The order holds for one mirror image of the factor only."""
    factor = d.latent("F", standardised(d.normal()))
    loadings = np.sort([d.sign() * size for size in d.rng.permutation([0.6, 0.9, 1.2, 1.5])])
    for k, loading in enumerate(loadings + d.rng.uniform(-0.05, 0.05, 4), 1):
        d.column(f"x{k}", d.known(f"l{k}", loading) * factor + d.between(f"t{k}", -2, 5), 0.4)
    return """
        latent: F
        center: F
        var(F) == 1
        x1 = l1*F + t1; x2 = l2*F + t2; x3 = l3*F + t3; x4 = l4*F + t4
        l1 <= l2 <= l3 <= l4
    """


def _mediation(d: Draw, low: float, high: float) -> str:
    x = d.column("x", d.normal())
    mediator = d.factor("M", "m", d.signed("a", low, high) * x + d.normal())
    paths = d.signed("b", low, high) * mediator + d.signed("c", 0.1, 0.4) * x
    d.column("y", d.between("y~1", -2, 2) + paths, noise=1)
    return "M ~ a*x\ny ~ b*M + c*x\n"


@family()
def no_mediation(d: Draw) -> str:
    """The null model of a test, which is false: either path may be the cheaper one to give up."""
    d.branches["a*b == 0"] = ("a == 0", "b == 0")
    return _mediation(d, 0.15, 0.5) + "a*b == 0"


@family()
def known_indirect_effect(d: Draw) -> str:
    """The two branches of the hyperbola are not connected."""
    return _mediation(d, 0.3, 0.9) + f"a*b == {d.truth['a'] * d.truth['b']:.4f}"


@family()
def ratio_of_paths(d: Draw) -> str:
    """The denominator cannot change its sign without passing a pole."""
    first = d.factor("F", "x")
    second = d.factor("G", "z", d.correlated(first, d.rng.uniform(-0.6, 0.6)))
    a, b = d.signed("a", 0.3, 1.2), d.signed("b", 0.3, 1.2)
    d.column("y", d.between("y~1", -2, 2) + a * first + b * second, noise=0.6)
    return f"""
        y ~ a*F + b*G
        a/b == {a / b:.4f}
    """


@family()
def unit_norm_loadings(d: Draw) -> str:
    """The scale is set as for a principal component."""
    factor = d.latent("F", d.rng.uniform(1.5, 4) * standardised(d.normal()))
    for k, loading in enumerate(d.direction("l1", "l2", "l3", "l4"), 1):
        d.column(f"x{k}", loading * factor + d.between(f"t{k}", -2, 5), noise=0.5)
    return """
        latent: F
        center: F
        x1 = l1*F + t1; x2 = l2*F + t2; x3 = l3*F + t3; x4 = l4*F + t4
        l1^2 + l2^2 + l3^2 + l4^2 == 1
    """


@family()
def single_index(d: Draw) -> str:
    """A parabola along an unknown direction."""
    index = d.direction("w1", "w2", "w3") @ [d.column(f"x{k}", d.normal()) for k in (1, 2, 3)]
    curve = d.signed("b", 0.1, 0.8) * index + d.signed("c", 0.4, 1) * index**2
    d.column("y", d.between("t", -2, 2) + curve, noise=0.5)
    return """
        y = t + b*(w1*x1 + w2*x2 + w3*x3) + c*(w1*x1 + w2*x2 + w3*x3)^2
        w1^2 + w2^2 + w3^2 == 1
    """
