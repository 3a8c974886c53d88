"""The bias of laplace and of least squares where the scores are bounded, and so not normal."""

from harness import begin, print_table

import pyomo_sem as sem

METHODS = ("laplace", "Ww")


def designs() -> dict[str, sem.Design]:
    """A gamma distribution whose skewness is twice its sd over its mean begins at 0."""
    return {
        "Michaelis-Menten": sem.Design(
            "latent: S\ns1 = S\ns2 = S\nrate = top*S/(half + S)\nS >= 0",
            params={"top": 2.0, "half": 0.8},
            error_sds={"s1": 0.3, "s2": 0.3, "rate": 0.1},
            exogenous={"S": {"mean": 1.0, "sd": 0.7, "skewness": 1.4}},
            study={"report": ["top", "half"]},
        ),
        "Cobb-Douglas": sem.Design(
            "latent: K, L\nk1 = K\nk2 = K\nl1 = L\nl2 = L\ny = level*K^a*L^b\nK >= 0\nL >= 0",
            params={"level": 2.0, "a": 0.3, "b": 0.6},
            error_sds={"y": 0.2} | dict.fromkeys(("k1", "k2", "l1", "l2"), 0.3),
            exogenous={name: {"mean": 1.0, "sd": 0.5, "skewness": 1.0} for name in "KL"},
            study={"report": ["a", "b"]},
        ),
        "algebra": sem.Design.from_file(sem.example("algebra").design_path),
    }


def main() -> None:
    samples, rows = 2 if begin(__doc__) else 50, []
    for name, design in designs().items():
        table = sem.study(design, 500, samples, METHODS, standard_errors=True).table().loc[500]
        for parameter, own in table.loc["laplace"].iterrows():
            both = [table.loc[method, parameter] for method in METHODS]
            cells = [f"{r.bias:+.3f}" for r in both] + [f"{r.coverage:.0%}" for r in both]
            rows.append(
                [name, parameter, f"{own['true']:g}", *cells, f"{own.sd:.3f}", f"{own.samples:.0f}"]
            )
    header = [f"{method} {what}" for what in ("bias", "coverage") for method in METHODS]
    title = f"n=500, {samples} samples"
    print_table(title, ["design", "parameter", "true", *header, "laplace sd", "converged"], rows)


if __name__ == "__main__":
    main()
