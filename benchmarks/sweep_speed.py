"""The time of one step of a sweep, beside that of a fresh fit, with the default solver."""

from functools import partial

import numpy as np
from harness import begin, interleaved, print_table, print_targets, seconds

import pyomo_sem as sem

SWEPT = {"regression": "a", "democracy": "b1", "ganzach": "om12", "exponential": "c2"}
METHODS = {"Ww": {}, "W1": {"weights": "W1"}, "laplace": {"estimator": "laplace"}}
# The values, in standard errors from the estimate.
_GRID = np.linspace(-3, 3, 21)


def main() -> None:
    quick = begin(__doc__, method="Processor time, the fastest of runs that take turns.")
    n, rows = 200 if quick else 2000, []
    largest = dict.fromkeys(METHODS, 0.0)
    for name, swept in SWEPT.items():
        example = sem.example(name)
        data = sem.simulate(sem.Design.from_file(example.design_path), n)
        for method, keywords in METHODS.items():
            fresh = partial(example.model.fit, data, **keywords)
            estimate, error = fresh().table().loc[swept, ["estimate", "se"]]
            problem = example.model.build(data, **keywords)
            problem.pyomo  # noqa: B018  (writing the model out is no part of a step)
            sweep = partial(problem.sweep, swept, estimate + error * _GRID)
            times = interleaved({"fit": fresh, "sweep": sweep}, quick)
            assert times["sweep"].result["converged"].all()
            fit, step = times["fit"].seconds, times["sweep"].seconds / len(_GRID)
            largest[method] = max(largest[method], step / fit)
            rows.append((name, method, seconds(fit), seconds(step), f"{step / fit:.2f}"))
    print_table(f"n={n}, {len(_GRID)} values", ["model", "method", "fit", "step", "ratio"], rows)
    print_targets(
        (f"{method}: a step takes at most a third of a fit", f"{ratio:.2f}", ratio <= 1 / 3)
        for method, ratio in largest.items()
    )


if __name__ == "__main__":
    main()
