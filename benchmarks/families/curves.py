"""Dose-response and growth curves, and mixtures of peaks."""

import numpy as np

from families.drawing import Draw, family


@family()
def molar_dose_response(d: Draw) -> str:
    """A rising or falling Hill curve, over eleven doses in mol/l."""
    half = d.magnitude("half", 1e-9, 1e-5)
    decades = np.resize(np.linspace(-2.5, 2.5, 11), d.n) + d.rng.uniform(-0.7, 0.7)
    dose = d.column("dose", half * 10**decades)
    ends = d.rng.permutation([d.rng.uniform(0, 20), d.rng.uniform(80, 120)])
    none, full = d.known("none", ends[0]), d.known("full", ends[1])
    d.column("y", none + (full - none) / (1 + (half / dose) ** d.between("hill", 0.7, 2.5)), 5)
    return "y = none + (full - none)/(1 + (half/dose)^hill)"


@family()
def logistic_growth(d: Draw) -> str:
    """Each tree has its own final size, and ages are in days."""
    size = d.latent("Size", d.normal(d.rng.uniform(150, 250), 30))
    middle, scale = d.between("middle", 500, 900), d.between("scale", 150, 400)
    lines = ["latent: Size"]
    for k, age in enumerate((120, 480, 660, 1000, 1230, 1580), 1):
        d.column(f"y{k}", size / (1 + np.exp((middle - age) / scale)), noise=7)
        lines.append(f"y{k} = Size/(1 + exp((middle - {age})/scale))")
    return "\n".join(lines)


@family()
def learning_curve(d: Draw) -> str:
    """Each person has a first level, a gain or loss, and times of testing."""
    first = d.latent("First", d.normal(d.rng.uniform(5, 20), 2))
    gain = d.latent("Gain", d.normal(d.sign() * d.rng.uniform(4, 8), 1.5))
    rate = d.magnitude("rate", 0.02, 0.1)
    lines = ["latent: First, Gain"]
    for k in range(5):
        day = d.column(f"day{k}", 14 * k + d.uniform(0, 7))
        d.column(f"y{k}", first + gain * (1 - np.exp(-rate * day)), noise=0.4)
        lines.append(f"y{k} = First + Gain*(1 - exp(-rate*day{k}))")
    return "\n".join(lines)


@family()
def ordered_decay_rates(d: Draw) -> str:
    """Two interchangeable terms, told apart by their order."""
    slow = d.magnitude("slow", 0.003, 0.3)
    fast = d.known("fast", slow * d.rng.uniform(5, 15))
    time = d.column("time", 4 / slow * d.uniform(0, 1) ** 2)
    a, b = d.signed("a", 4, 10), d.between("b", 4, 10)
    d.column("y", a * np.exp(-fast * time) + b * np.exp(-slow * time), noise=0.15)
    return """
        y = a*exp(-fast*time) + b*exp(-slow*time)
        fast >= slow >= 0
    """


@family()
def two_gaussian_peaks(d: Draw) -> str:
    """On a sloping baseline, over wavelengths in nm."""
    x = d.column("x", np.linspace(400, 700, d.n))
    y = d.between("base", 0.5, 2) + d.signed("slope", 0.0005, 0.002) * x
    first = d.rng.uniform(450, 540)
    for k, centre in enumerate((first, first + d.rng.uniform(55, 120)), 1):
        distance = (x - d.known(f"m{k}", centre)) / d.between(f"s{k}", 8, 22)
        y = y + d.between(f"h{k}", 1, 4) * np.exp(-(distance**2) / 2)
    d.column("y", y, noise=0.1)
    return "y = base + slope*x + h1*exp(-((x - m1)/s1)^2/2) + h2*exp(-((x - m2)/s2)^2/2)"


@family()
def three_ordered_lines(d: Draw) -> str:
    """Lorentzian lines of one width, in emission or absorption."""
    x = d.column("x", np.linspace(0, 10, d.n))
    y, width, sign = d.between("base", 5, 10), d.between("w", 0.2, 0.5), d.sign()
    for k, centre in enumerate(np.cumsum(d.rng.uniform(1.4, 3, 3)), 1):
        height = d.known(f"h{k}", sign * d.rng.uniform(1, 4))
        y = y + height / (1 + ((x - d.known(f"m{k}", centre)) / width) ** 2)
    d.column("y", y, noise=0.1)
    return """
        y = base + h1/(1 + ((x - m1)/w)^2) + h2/(1 + ((x - m2)/w)^2) + h3/(1 + ((x - m3)/w)^2)
        m1 <= m2 <= m3
        w >= 0.01
    """
