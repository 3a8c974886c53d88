"""How often a nonlinear fit warns of skewed scores, with a normal latent and with a skewed one."""

import numpy as np
import pandas as pd
from harness import begin, print_table

import pyomo_sem as sem

N, MEASURED = 500, "X =~ x1 + x2 + x3\n"
# Items that few agree with, whose scores are skewed even if the latent is normal.
THRESHOLDS = [0.5, 1.5]
MODELS = {
    "square": (MEASURED + "y ~ X + X:X", ("cls", "laplace", "ml")),
    "exp": (MEASURED + "e = t + a*exp(r*X)", ("cls", "laplace", "ml")),
    "square, hard ordinal items": ("X =~ u1 + u2 + u3\nordered: u1, u2, u3\ny ~ X + X:X", ("ml",)),
}


def drawn(skewness: float, sample: int) -> pd.DataFrame:
    """Every error has the sd 0.6."""
    rng = np.random.default_rng(sample)
    x = (
        rng.gamma(4 / skewness**2, skewness / 2, N) - 2 / skewness
        if skewness
        else rng.normal(size=N)
    )
    exact = pd.DataFrame({"x1": x, "x2": x, "x3": x, "y": 0.4 * x + 0.3 * x**2, "e": np.exp(x / 2)})
    data = exact + 0.6 * rng.normal(size=exact.shape)
    return data.assign(**{f"u{k}": np.digitize(data[f"x{k}"], THRESHOLDS) for k in (1, 2, 3)})


def warned(text: str, estimator: str, skewness: float, samples: int) -> str:
    fits = (sem.Model(text).fit(drawn(skewness, k), estimator=estimator) for k in range(samples))
    return f"{sum(any('are skewed' in own for own in fit.warnings) for fit in fits)} of {samples}"


def main() -> None:
    normal, skewed = (2, 2) if begin(__doc__, method="") else (25, 5)
    rows = [
        [name, estimator, warned(text, estimator, 0, normal), warned(text, estimator, 1.5, skewed)]
        for name, (text, estimators) in MODELS.items()
        for estimator in estimators
    ]
    print_table(f"Fits that warn, n={N}", ["model", "estimator", "normal", "skewness 1.5"], rows)


if __name__ == "__main__":
    main()
