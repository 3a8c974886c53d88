"""Data with gaps, and columns in unlike units."""

import numpy as np

from families.drawing import Draw, family


@family()
def interaction_with_gaps(d: Draw) -> str:
    """Every case keeps at least one indicator of each factor."""
    first = d.factor("F", "x")
    second = d.factor("G", "z", d.correlated(first, d.rng.uniform(-0.5, 0.5)))
    paths = d.signed("a", 0.2, 0.8) * first + d.signed("b", 0.2, 0.8) * second
    d.column("y", d.between("t", -2, 2) + paths + d.signed("c", 0.2, 0.6) * first * second, 0.5)
    d.hide("y", d.uniform(0, 1) < 0.1)
    for prefix in "xz":
        kept = d.rng.integers(1, 4, d.n)
        for k in (1, 2, 3):
            d.hide(f"{prefix}{k}", (d.uniform(0, 1) < 0.35) & (kept != k))
    return "y = t + a*F + b*G + c*F*G"


@family()
def gompertz_with_dropout(d: Draw) -> str:
    """Weights in grams by age in days; half of the animals leave before the end."""
    adult = d.latent("Adult", d.rng.uniform(2000, 5000) * d.normal(1, 0.12))
    lag, rate = d.between("lag", 3, 5), d.between("rate", 0.025, 0.06)
    last = np.where(d.uniform(0, 1) < 0.5, d.rng.integers(3, 6, d.n), 6)
    lines = ["latent: Adult"]
    for k, age in enumerate((14, 28, 42, 63, 84, 126), 1):
        d.column(f"y{k}", adult * np.exp(-lag * np.exp(-rate * age)), noise=60)
        d.hide(f"y{k}", last < k)
        lines.append(f"y{k} = Adult*exp(-lag*exp(-rate*{age}))")
    return "\n".join(lines)


@family()
def income_in_dollars(d: Draw) -> str:
    """A peak within a known range, of an outcome that is thousands of times its factor's size."""
    factor, age = d.factor("F", "x"), d.column("age", d.uniform(20, 70))
    by_age = d.between("curve", -40, -15) * (age - d.between("peak", 42, 56)) ** 2
    d.column("income", d.between("t", 4e4, 9e4) + d.signed("b", 3e3, 9e3) * factor + by_age, 5e3)
    return """
        income = t + b*F + curve*(age - peak)^2
        30 <= peak <= 65
    """


@family()
def enzyme_in_unlike_units(d: Draw) -> str:
    """A substrate assayed twice in µmol/l, and a rate in mol/s."""
    typical = 10 ** d.rng.uniform(1, 3)
    substrate = d.latent("S", typical * np.maximum(d.normal(1, 0.3), 0.1))
    for name in ("s1", "s2"):
        d.column(name, substrate, noise=0.04 * typical)
    top, half = d.magnitude("top", 1e-5, 1e-2), d.between("half", 0.4 * typical, 1.5 * typical)
    d.column("rate", top * substrate / (half + substrate), noise=0.015 * top)
    return """
        latent: S
        s1 = S; s2 = S
        rate = top*S/(half + S)
    """
