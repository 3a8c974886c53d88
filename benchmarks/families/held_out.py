"""Families from every topic, written after the search for optima and without sight of it."""

import numpy as np

from families.drawing import Draw, family, standardised


@family()
def circumplex(d: Draw) -> str:
    """Six scales lie in a known order round a circle, at unknown angles from the first."""
    first = d.latent("F", standardised(d.normal()))
    second = d.latent("G", d.correlated(first, 0))
    radius = d.between("r", 0.8, 3)
    d.column("x1", d.between("t1", -2, 5) + radius * first, noise=0.35 * radius)
    lines = ["latent: F, G", "center: all", "normalize: all", "uncorrelated: latents"]
    lines.append("x1 = t1 + r*F")
    for k in range(2, 7):
        angle = d.known(f"a{k}", (k - 1) * np.pi / 3 + d.rng.uniform(-0.45, 0.45))
        common = radius * (np.cos(angle) * first + np.sin(angle) * second)
        d.column(f"x{k}", d.between(f"t{k}", -2, 5) + common, noise=0.35 * radius)
        lines.append(f"x{k} = t{k} + r*(cos(a{k})*F + sin(a{k})*G)")
    return "\n".join([*lines, "0 <= a2 <= a3 <= a4 <= a5 <= a6 <= 6.2832"])


@family()
def sensor_alignment(d: Draw) -> str:
    """An orthogonal matrix, which cannot pass from a rotation to a reflection."""
    axes = np.linalg.qr(d.rng.normal(size=(3, 3)))[0] * [d.sign() for _ in range(3)]
    field = [d.column(f"x{k}", d.normal(d.rng.uniform(-2, 2), 2 / k)) for k in (1, 2, 3)]
    gain = d.magnitude("gain", 0.5, 500)
    for i, axis in enumerate(axes, 1):
        along = sum(d.known(f"r{i}{k + 1}", axis[k]) * field[k] for k in range(3))
        d.column(f"y{i}", d.between(f"t{i}", -gain, gain) + gain * along, noise=0.2 * gain)
    return """
        y1 = t1 + gain*(r11*x1 + r12*x2 + r13*x3)
        y2 = t2 + gain*(r21*x1 + r22*x2 + r23*x3)
        y3 = t3 + gain*(r31*x1 + r32*x2 + r33*x3)
        r11^2 + r12^2 + r13^2 == 1; r11*r21 + r12*r22 + r13*r23 == 0
        r21^2 + r22^2 + r23^2 == 1; r11*r31 + r12*r32 + r13*r33 == 0
        r31^2 + r32^2 + r33^2 == 1; r21*r31 + r22*r32 + r23*r33 == 0
        gain >= 0
    """


@family()
def variable_star(d: Draw) -> str:
    """An unknown period, seen at uneven times, with an overtone of at most half the amplitude."""
    phase = 2 * np.pi * d.column("day", d.uniform(0, 40)) / d.magnitude("period", 3, 12)
    brightness, amplitude = d.between("level", 8, 15), d.rng.uniform(0.3, 0.8)
    for k, size in enumerate((amplitude, amplitude * d.rng.uniform(0.2, 0.45)), 1):
        shift = d.rng.uniform(0, 2 * np.pi)
        a, b = d.known(f"a{k}", size * np.cos(shift)), d.known(f"b{k}", size * np.sin(shift))
        brightness = brightness + a * np.cos(k * phase) + b * np.sin(k * phase)
    d.column("y", brightness, noise=0.08)
    return """
        w := 2*3.14159265359/period
        y = level + a1*cos(w*day) + b1*sin(w*day) + a2*cos(2*w*day) + b2*sin(2*w*day)
        4*(a2^2 + b2^2) <= a1^2 + b1^2
        2 <= period <= 20
    """


@family()
def census_scaled_wealth(d: Draw) -> str:
    """Log wealth has no marker: the known mean and variance of wealth itself give its scale."""
    spread = d.rng.uniform(0.4, 0.7)
    log_wealth = d.latent("L", np.log(d.rng.uniform(20, 60)) + spread * standardised(d.normal()))
    for k in (1, 2, 3):
        loading = d.signed(f"l{k}", 0.7 / spread, 1.3 / spread)
        d.column(f"x{k}", d.between(f"t{k}", -2, 5) + loading * log_wealth, noise=0.4)
    wealth = np.exp(log_wealth)
    d.column("y", d.between("t", -2, 2) + d.signed("b", 0.02, 0.05) * wealth, noise=0.5)
    return f"""
        latent: L
        x1 = t1 + l1*L; x2 = t2 + l2*L; x3 = t3 + l3*L
        y = t + b*exp(L)
        mean(exp(L)) == {wealth.mean():.2f}
        var(exp(L)) == {wealth.var():.1f}
    """


@family()
def ces_production(d: Draw) -> str:
    """A power mean with weights on a simplex, whose exponent may lie on either side of a pole."""
    rho = d.known("rho", d.rng.choice([d.rng.uniform(-2, -0.5), d.rng.uniform(0.3, 0.8)]))
    firm_size, weights = d.normal(4, 0.6), d.rng.dirichlet([5, 5, 5])
    powers = sum(
        d.known(f"w{k + 1}", weights[k]) * d.column(name, np.exp(firm_size + d.normal())) ** rho
        for k, name in enumerate(("capital", "labour", "energy"))
    )
    log_output = d.between("t", -1, 3) + d.between("returns", 0.7, 1.2) / rho * np.log(powers)
    d.column("output", np.exp(log_output + d.normal(0, 0.1)))
    return """
        log(output) = t + returns/rho*log(w1*capital^rho + w2*labour^rho + w3*energy^rho)
        w1 + w2 + w3 == 1
        w1 >= 0; w2 >= 0; w3 >= 0
        rho <= 1
    """


@family(refused_by="ml")
def binding_equilibrium(d: Draw) -> str:
    """A mass balance and the law of mass action, in nmol/l, which have a second, false root."""
    sites = d.magnitude("sites", 20, 2000)
    kd = d.known("kd", sites * d.rng.uniform(0.05, 0.6))
    total = d.column("total", sites * d.uniform(0.05, 4))
    half_sum = (total + sites + kd) / 2
    bound = d.latent("Bound", half_sum - np.sqrt(half_sum**2 - total * sites))
    d.column("free", d.latent("Free", total - bound), noise=0.04 * sites)
    gain = d.signed("gain", 200 / sites, 600 / sites)
    d.column("signal", d.between("blank", 700, 1000) + gain * bound, noise=10)
    return """
        latent: Free, Bound
        parameters: blank, gain, kd, sites
        free = Free
        signal = blank + gain*Bound
        Free + Bound == total
        kd*Bound == Free*(sites - Bound)
        Free >= 0; kd >= 0
    """


@family(refused_by="ml")
def scanned_pipe(d: Draw) -> str:
    """Part of a cylinder, whose axis is given by a direction and its point nearest the origin."""
    axis, radius = d.direction("u", "v", "w"), d.between("r", 1, 3)
    across = np.linalg.svd(axis[None])[2][1:]
    nearest = d.rng.uniform(-6, 6, 2) @ across
    d.truth.update(zip("abc", nearest.tolist(), strict=True))
    angle = d.rng.uniform(0, 2 * np.pi) + d.uniform(0, d.rng.uniform(1, 2) * np.pi)
    along = d.rng.uniform(-5, 5) + d.rng.uniform(1, 3) * radius * d.uniform(-1, 1)
    ring = radius * np.column_stack([np.cos(angle), np.sin(angle)]) @ across
    for name, values in zip("xyz", (nearest + np.outer(along, axis) + ring).T, strict=True):
        d.column(name, d.latent(name.upper(), values), noise=0.03 * radius)
    return """
        latent: X, Y, Z
        parameters: a, b, c, u, v, w, r
        x = X; y = Y; z = Z
        (X - a)^2 + (Y - b)^2 + (Z - c)^2 - (u*X + v*Y + w*Z)^2 == r^2
        u^2 + v^2 + w^2 == 1
        u*a + v*b + w*c == 0
        r >= 0
    """


@family()
def tailing_isomers(d: Draw) -> str:
    """Two skewed peaks with a known ratio of areas; either may leave the column first."""
    minute = d.column("minute", np.linspace(2, 14, d.n))
    early = d.rng.uniform(4, 8)
    times = d.rng.permutation([early, early + d.rng.uniform(1.2, 3)])
    major, ratio = d.magnitude("area1", 50, 5000), round(d.rng.uniform(1.5, 4), 2)
    signal = d.signed("base", 0.01 * major, 0.1 * major)
    for k, area in enumerate((major, d.known("area2", major / ratio)), 1):
        width = d.between(f"s{k}", 0.25, 0.55)
        lead = (d.known(f"m{k}", times[k - 1]) - minute) / width
        signal = signal + area / width * np.exp(lead - np.exp(lead))
    d.column("y", signal, noise=0.015 * major)
    return f"""
        y = base + area1/s1*exp((m1 - minute)/s1 - exp((m1 - minute)/s1))
            + area2/s2*exp((m2 - minute)/s2 - exp((m2 - minute)/s2))
        area1/area2 == {ratio}
        s1 >= 0.05; s2 >= 0.05
    """


@family()
def law_of_the_minimum(d: Draw) -> str:
    """A harvest is held back only by the worst of three conditions, each in its own units."""
    top = d.between("top", 6, 12)
    shortfalls = [np.zeros(d.n)]
    for k, (name, low, high, sign) in enumerate(
        (("nitrogen", 0, 240, 1), ("rain", 200, 900, 1), ("salt", 0.001, 0.009, -1)), 1
    ):
        span = high - low
        enough = d.known(f"k{k}", low + span * (0.5 - sign * d.rng.uniform(0, 0.15)))
        slope = d.known(f"b{k}", sign * top / span * d.rng.uniform(0.9, 1.6))
        shortfalls.append(slope * (d.column(name, d.uniform(low, high)) - enough))
    d.column("harvest", top + np.min(shortfalls, axis=0), noise=0.04 * top)
    return """
        harvest = top + min(0, b1*(nitrogen - k1), b2*(rain - k2), b3*(salt - k3))
        b1 >= 0; b2 >= 0; b3 <= 0
    """


@family()
def bell_shaped_response(d: Draw) -> str:
    """A drug acts at low doses and undoes part of its action at ten or more times those."""
    on = d.magnitude("on", 1e-3, 1e2)
    off = d.known("off", on * 10 ** d.rng.uniform(1.3, 2.5))
    dose = d.column("dose", on * 10 ** d.uniform(-2, 4))
    remaining = 1 - d.between("lost", 0.5, 0.95) / (1 + (off / dose) ** d.between("hill", 1, 2.5))
    effect = d.signed("emax", 40, 90) * dose / (on + dose) * remaining
    d.column("y", d.between("e0", 90, 110) + effect, noise=3)
    return """
        y = e0 + emax*dose/(on + dose)*(1 - lost/(1 + (off/dose)^hill))
        off/on >= 10
        on >= 0; hill >= 0
        0 <= lost <= 1
    """


@family(refused_by="cls")
def moderated_twins(d: Draw) -> str:
    """The genetic and shared paths change with the family's status, in opposite directions."""
    relatedness = np.where(d.two_groups(), 0.5, 1.0)
    status, sd, sign = d.column("status", d.normal()), d.rng.uniform(1, 15), d.sign()
    genetic = d.between("a", 0.6 * sd, 0.8 * sd)
    genetic = genetic + d.known("a_status", sign * sd * d.rng.uniform(0.15, 0.35)) * status
    common = d.between("c", 0.4 * sd, 0.6 * sd)
    common = common + d.known("c_status", -sign * sd * d.rng.uniform(0.15, 0.35)) * status
    level = d.between("m", 0, 5 * sd) + d.signed("b", 0.1 * sd, 0.4 * sd) * status
    shared = level + common * d.normal() + genetic * np.sqrt(relatedness) * d.normal()
    for name in ("y1", "y2"):
        d.column(name, shared + genetic * np.sqrt(1 - relatedness) * d.normal(), noise=0.35 * sd)
    d.known("e2", (0.35 * sd) ** 2)
    return """
        latent: A1, A2, C
        center: all
        y1 = m + b*status + (a + a_status*status)*A1 + (c + c_status*status)*C
        y2 = m + b*status + (a + a_status*status)*A2 + (c + c_status*status)*C
        A1 ~~ 1*A1 + c(1, 0.5)*A2; A2 ~~ 1*A2
        C ~~ 1*C + 0*A1 + 0*A2
        y1 ~~ e2*y1; y2 ~~ e2*y2
        equal: m, b, a, a_status, c, c_status, residuals
    """


@family()
def growth_spurt_with_gaps(d: Draw) -> str:
    """Each child has a size and a timing, and misses one visit; the second group is later."""
    second = d.two_groups()
    timing = d.normal(0, 0.8)
    for members in (second, ~second):
        timing[members] -= timing[members].mean()
    onset = d.between("onset", 11, 12.5)
    later = d.known("onset.g2", onset + d.rng.uniform(1.2, 2.2))
    middle = np.where(second, later, onset) + d.latent("Timing", timing)
    size = d.latent("Size", d.normal(d.rng.uniform(125, 140), 6) + 4 * second)
    gain, width = d.between("gain", 28, 42), d.between("width", 1, 1.6)
    missed = d.rng.integers(1, 7, d.n)
    lines = ["latent: Size, Timing", "center: Timing"]
    for k, age in enumerate((8, 10, 12, 14, 16, 18), 1):
        d.column(f"y{k}", size + gain / (1 + np.exp((middle - age) / width)), noise=1)
        d.hide(f"y{k}", missed == k)
        lines.append(f"y{k} = Size + gain*logistic(({age} - onset - Timing)/width)")
    return "\n".join([*lines, "equal: gain, width", "onset.g2 >= onset"])
