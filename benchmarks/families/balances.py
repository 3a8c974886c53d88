"""Parts that sum to a whole: simplices and mass balances."""

import numpy as np

from families.drawing import Draw, family


@family()
def simplex_weights(d: Draw) -> str:
    """A weighted-sum index of correlated exposures, one of which has no part in it."""
    common = d.normal()
    exposures = [d.column(f"x{k}", 0.7 * common, noise=0.7) for k in (1, 2, 3, 4)]
    weights = d.rng.permutation([0, *d.rng.dirichlet([4, 4, 4])])
    index = sum(d.known(f"w{k + 1}", weights[k]) * exposures[k] for k in range(4))
    d.column("y", d.between("t", -2, 2) + d.signed("b", 0.8, 2) * index, noise=0.6)
    return """
        y = t + b*(w1*x1 + w2*x2 + w3*x3 + w4*x4)
        w1 + w2 + w3 + w4 == 1
        w1 >= 0; w2 >= 0; w3 >= 0; w4 >= 0
    """


@family(refused_by="ml")
def simplex_scores(d: Draw) -> str:
    """Each case mixes three known spectra, seen by a sensor with unknown gain and dark level."""
    shares = d.rng.dirichlet([1, 1, 1], d.n).T
    d.scores.update(zip("ABC", shares, strict=True))
    gain, dark = d.magnitude("gain", 0.5, 200), d.between("dark", 0, 2)
    centres = np.array([1.5, 3.5, 5.5]) + d.rng.uniform(-0.4, 0.4, 3)
    lines = ["latent: A, B, C", "A + B + C == 1", "A >= 0; B >= 0; C >= 0"]
    for band in range(1, 7):
        a, b, c = spectra = np.round(0.1 + np.exp(-((band - centres) ** 2) / 3), 2)
        d.column(f"band{band}", dark + gain * spectra @ shares, noise=0.02 * gain)
        lines.append(f"band{band} = dark + gain*({a}*A + {b}*B + {c}*C)")
    return "\n".join(lines)


@family(refused_by="ml")
def meter_gains(d: Draw) -> str:
    """Flows through two junctions, of whose five meters two are miscalibrated."""
    ends = {name: d.latent(name, d.rng.uniform(20, 80) * d.uniform(0.5, 1.5)) for name in "BDE"}
    middle = d.latent("C", ends["D"] + ends["E"])
    d.column("a", d.latent("A", ends["B"] + middle), noise=1.5)
    d.column("b", d.between("gain_b", 0.7, 1.3) * ends["B"], noise=1)
    d.column("c", middle, noise=1.5)
    d.column("d", d.between("gain_d", 0.7, 1.3) * ends["D"], noise=1)
    d.column("e", ends["E"], noise=1)
    return """
        latent: A, B, C, D, E
        a = A; b = gain_b*B; c = C; d = gain_d*D; e = E
        A == B + C
        C == D + E
    """


@family(refused_by="ml")
def metal_recovery(d: Draw) -> str:
    """A bilinear balance: flows in tonnes an hour, times grades in per cent."""
    feed, feed_grade = d.uniform(80, 120), d.uniform(6, 14)
    product = feed * d.uniform(0.15, 0.3)
    product_grade = d.between("recovery", 0.55, 0.95) * feed * feed_grade / product
    d.column("feed", d.latent("F", feed), noise=1.5)
    d.column("product", d.latent("P", product), noise=0.7)
    d.column("tailings", d.latent("T", feed - product), noise=1.5)
    d.column("feed_grade", d.latent("GF", feed_grade), noise=0.3)
    d.column("product_grade", d.latent("GP", product_grade), noise=0.8)
    return """
        latent: F, P, T, GF, GP
        parameters: recovery
        feed = F; product = P; tailings = T; feed_grade = GF; product_grade = GP
        F == P + T
        P*GP == recovery*F*GF
    """
