"""The speed of laplace with many cases and with many nonlinear latents."""

import json
import resource
import subprocess
import sys
from functools import partial
from time import process_time

import numpy as np
from harness import (
    INTERLEAVED_METHOD,
    begin,
    interleaved,
    print_table,
    print_targets,
    seconds,
    use_one_thread,
)

import pyomo_sem as sem

ROUTES = {
    "laplace, schur": {"estimator": "laplace", "solver": "schur"},
    "laplace, ipopt": {"estimator": "laplace"},
    "Ww, ipopt": {},
    "ml": {"estimator": "ml"},
}
_SQUARES, _COEFFICIENT = 8, 0.2
_ALONE = "--alone"
Target = tuple[str, str, bool]


def sound_fit(model: sem.Model, data: object, **options: str) -> sem.Fit:
    fit = model.fit(data, **options)
    if not (fit.converged and fit.identified):
        sys.exit(f"A fit with {options} ended as '{fit.status}'.")
    return fit


def many_cases(sizes: tuple[int, ...], quick: bool) -> list[Target]:
    model, samples = sem.example("ganzach").model, {n: sem.simulate("ganzach", n) for n in sizes}
    works = {
        (route, n): partial(sound_fit, model, samples[n], **options)
        for route, options in ROUTES.items()
        for n in sizes
    }
    times = {key: run.seconds for key, run in interleaved(works, once=quick).items()}
    rows = [[route, *(seconds(times[route, n]) for n in sizes)] for route in ROUTES]
    print_table("Ganzach's model", ["route", *(f"n={n:,}" for n in sizes)], rows)
    share = times["laplace, schur", sizes[-1]] / times["ml", sizes[-1]]
    ratio = max(times["laplace, ipopt", n] / times["Ww, ipopt", n] for n in sizes)
    return [
        (
            f"at n={sizes[-1]:,} schur takes at most a fifth of ml's time",
            f"{share:.2f}",
            share <= 0.2,
        ),
        ("the default solver takes at most 3 times Ww's time", f"up to {ratio:.1f}", ratio <= 3),
    ]


def _alone(n: int) -> None:
    """In a process of its own, for the peak of its memory."""
    use_one_thread()
    data, began = sem.simulate("ganzach", n), process_time()
    sound_fit(sem.example("ganzach").model, data, **ROUTES["laplace, schur"]).table()
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps([process_time() - began, gigabytes]))


def largest(n: int) -> Target:
    run = subprocess.run(
        [sys.executable, __file__, _ALONE, str(n)], capture_output=True, check=True
    )
    spent, gigabytes = json.loads(run.stdout)
    measured = f"{seconds(spent)}, {gigabytes:.2f} GB"
    return f"{n:,} cases take under 60 s and 2 GB", measured, spent < 60 and gigabytes < 2


def squares_design() -> sem.Design:
    """Latents that correlate by 0.3, each with three indicators whose error sd is 0.6."""
    latents = [f"F{k}" for k in range(_SQUARES)]
    lines = [f"{q} =~ {q}a + {q}_b*{q}b + {q}_c*{q}c" for q in latents]
    lines.append("y = t + " + " + ".join(f"{q}_slope*{q} + {q}_square*{q}^2" for q in latents))
    values = {"b": 1.0, "c": 1.0, "slope": 0.3, "square": _COEFFICIENT}
    return sem.Design(
        sem.Model("\n".join(lines)),
        params={"t": 0.0} | {f"{q}_{k}": value for q in latents for k, value in values.items()},
        error_sds={"y": 0.5} | {q + item: 0.6 for q in latents for item in "abc"},
        exogenous={q: {"sd": 1.0} for q in latents},
        covariances={f"{a}~~{b}": 0.3 for a in latents for b in latents if a < b},
    )


def many_latents(n: int, samples: int) -> list[Target]:
    design, times, biases = squares_design(), [], []
    for sample in range(samples):
        data, began = sem.simulate(design, n, sample=sample), process_time()
        fit = sound_fit(design.model, data, **ROUTES["laplace, schur"])
        times.append(process_time() - began)
        biases.append(fit.params.filter(like="_square").mean() - _COEFFICIENT)
    bias, doubt = np.mean(biases), np.std(biases, ddof=1) / np.sqrt(samples)
    spent = f"median {seconds(np.median(times))}, at most {seconds(max(times))}"
    return [
        (f"{_SQUARES} squares at n={n:,} take under 10 s", spent, max(times) < 10),
        (
            f"their mean bias over {samples} samples is under 0.01",
            f"{bias:+.4f} ± {doubt:.4f}",
            abs(bias) < 0.01,
        ),
    ]


def main() -> None:
    if sys.argv[1:2] == [_ALONE]:
        return _alone(int(sys.argv[2]))
    quick = begin(__doc__, method=INTERLEAVED_METHOD)
    targets = [largest(10_000 if quick else 1_000_000)]
    targets += many_latents(*((300, 2) if quick else (2000, 20)))
    targets += many_cases((500,) if quick else (500, 5000, 50_000), quick)
    return print_targets(targets)


if __name__ == "__main__":
    main()
