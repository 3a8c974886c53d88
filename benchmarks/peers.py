"""Our two routes against other ways to the same optimum."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from time import perf_counter
from typing import Any

import ganzach_peers as peers
import numpy as np
import pandas as pd
from harness import (
    INTERLEAVED_METHOD,
    Timed,
    begin,
    interleaved,
    print_table,
    print_targets,
    seconds,
)

import pyomo_sem as sem

DEFAULT, SCHUR, PLAIN = "pyomo-sem, ipopt", "pyomo-sem, schur", "plain Pyomo"
# What counts as the same optimum: the largest difference of a parameter, and of the objective
# as a share of it.
SAME_PARAMETERS, SAME_OBJECTIVE = 1e-5, 1e-8
CURVE_START = {"a": 0.8, "b": 1.2, "k": 0.6}
CURVE = "latent: X\nx = X\ny = a + b*exp(k*X)\nstart: " + ", ".join(
    f"{name} = {value}" for name, value in CURVE_START.items()
)
Routes = dict[str, Callable[[pd.DataFrame], tuple[Any, ...]]]
Times = dict[str, dict[int, Timed]]


def ours(text: str, solver: str, data: pd.DataFrame) -> tuple[pd.Series, float, dict[str, float]]:
    """From the model's text to the checked fit. Also each part's share of the time."""
    began = perf_counter()
    fit = sem.Model(text).fit(data, "W1", solver=solver)
    if not fit.converged:
        raise SystemExit(f"{solver} did not converge at n={len(data)}: {fit.status}")
    whole = perf_counter() - began
    return fit.params, fit.objective, {k: v / whole for k, v in fit._results.seconds.items()}


def our_routes(text: str) -> Routes:
    return {DEFAULT: partial(ours, text, "ipopt"), SCHUR: partial(ours, text, "schur")}


def curve_data(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, errors = rng.uniform(-2, 2, n), 0.1 * rng.normal(size=(2, n))
    return pd.DataFrame({"x": x + errors[0], "y": 0.5 + 1.5 * np.exp(0.5 * x) + errors[1]})


def odrpack_curve(data: pd.DataFrame) -> peers.Optimum:
    """With exact derivatives, and the same start of the parameters as ours."""
    if find_spec("odrpack") is None:
        raise peers.MissingPeerError('it needs pip install ".[benchmarks]"')
    from odrpack import odr_fit

    def by_parameters(x: np.ndarray, beta: np.ndarray) -> np.ndarray:
        growth = np.exp(beta[2] * x)
        return np.array([np.ones_like(x), growth, beta[1] * x * growth])

    found = odr_fit(
        lambda x, beta: beta[0] + beta[1] * np.exp(beta[2] * x),
        data["x"].to_numpy(copy=True),
        data["y"].to_numpy(copy=True),
        np.array(list(CURVE_START.values())),
        jac_beta=by_parameters,
        jac_x=lambda x, beta: beta[1] * beta[2] * np.exp(beta[2] * x),
        sstol=1e-11,
    )
    return pd.Series(found.beta, list(CURVE_START)), float(found.sum_square)


def race(
    routes: Routes, draw: Callable[[int], pd.DataFrame], sizes: list[int], quick: bool
) -> Times:
    times: Times = {}
    for name, route in routes.items():
        try:
            route(draw(100))
            times[name] = {}
        except peers.MissingPeerError as error:
            print(f"\n{name} is left out: {error}.")
    samples = {n: draw(n) for n in sizes}
    works = {(name, n): partial(routes[name], samples[n]) for n in sizes for name in times}
    for (name, n), run in interleaved(works, once=quick).items():
        times[name][n] = run
    return times


def differences(times: Times, name: str) -> tuple[float, float]:
    """From the default route's optimum, at the worst size. NaN stays NaN."""
    gaps = []
    for n, run in times[name].items():
        params, objective = times[DEFAULT][n].result[:2]
        distance = (run.result[0] - params).abs().max(skipna=False)
        gaps.append((distance, abs(run.result[1] / objective - 1)))
    return tuple(np.max(gaps, axis=0))


def at_same_optimum(times: Times, name: str) -> bool:
    distance, share = differences(times, name)
    return bool(distance <= SAME_PARAMETERS and share <= SAME_OBJECTIVE)


def print_race(title: str, times: Times) -> None:
    """Each time also as a multiple of schur's."""
    rows = []
    for name, runs in times.items():
        cells = [
            f"{seconds(run.seconds)} ({run.seconds / times[SCHUR][n].seconds:.1f}×)"
            for n, run in runs.items()
        ]
        same = "yes" if at_same_optimum(times, name) else "NO"
        rows.append([name, *cells, f"{differences(times, name)[0]:.0e}", same])
    header = ["route", *(f"n={n:,}" for n in times[SCHUR]), "parameters differ by", "same optimum"]
    print_table(f"{title} (in brackets: times schur's time)", header, rows)


def print_parts(runs: dict[int, Timed]) -> None:
    columns = []
    for run in runs.values():
        shares = run.result[2]
        parts = [run.seconds * shares[part] for part in ("building", "derivatives", "solver")]
        columns.append([*parts, run.seconds - sum(parts), run.seconds])
    names = ["building and reading the model", "derivatives", "IPOPT", "data, starts, checks"]
    rows = [
        [name, *map(seconds, values), f"{values[-1] / values[-2]:.1f}×"]
        for name, *values in zip([*names, "whole fit"], *columns, strict=True)
    ]
    *_, before, last = runs
    header = ["part", *(f"n={n:,}" for n in runs), f"growth from {before:,} to {last:,}"]
    print_table("Where the default route's time goes", header, rows)


def targets(ganzach: Times, curve: Times, sizes: list[int]) -> list[tuple[str, str, bool]]:
    def lead(times: Times, route: str, peer: str, least: float, aim: str) -> tuple[str, str, bool]:
        if peer not in times:
            return aim, "the peer could not run", False
        ratios = [times[peer][n].seconds / times[route][n].seconds for n in sizes]
        measured = ", ".join(f"{r:.1f}× at n={n:,}" for r, n in zip(ratios, sizes, strict=True))
        if not (at_same_optimum(times, peer) and at_same_optimum(times, route)):
            return aim, f"{measured}, but not at the same optimum", False
        return aim, measured, min(ratios) >= least

    distance = max(differences(times, SCHUR)[0] for times in (ganzach, curve))
    growth = min(
        larger.seconds / smaller.seconds
        for runs in (*ganzach.values(), *curve.values())
        for smaller, larger in pairwise(runs.values())
    )
    return [
        ("every time grows with n", f"at least {growth:.2f}× from size to size", growth > 1),
        lead(ganzach, DEFAULT, PLAIN, 3, "ipopt at least 3 times as fast as plain Pyomo"),
        lead(ganzach, SCHUR, PLAIN, 40, "schur at least 40 times as fast as plain Pyomo"),
        lead(ganzach, SCHUR, "CasADi", 1, "schur ahead of CasADi"),
        lead(ganzach, SCHUR, "SciPy least_squares", 1, "schur ahead of SciPy's least_squares"),
        lead(curve, SCHUR, "odrpack", 1, "schur ahead of odrpack"),
        ("schur agrees with IPOPT to 1e-6", f"{distance:.0e}", distance <= 1e-6),
    ]


def main() -> None:
    installed = [name for name in ("casadi", "odrpack") if find_spec(name)]
    quick = begin(__doc__, *installed, method=INTERLEAVED_METHOD)
    sizes = [200, 1000] if quick else [500, 5000, 50_000]
    routes = our_routes(sem.example("ganzach").model.text) | {
        PLAIN: peers.plain_pyomo,
        "CasADi": peers.casadi_map,
        "SciPy least_squares": peers.scipy_least_squares,
    }
    ganzach = race(routes, partial(sem.simulate, "ganzach"), sizes, quick)
    print_race("Ganzach's model under W_1", ganzach)
    print_parts(ganzach[DEFAULT])
    curve = race(our_routes(CURVE) | {"odrpack": odrpack_curve}, curve_data, sizes, quick)
    print_race("The curve y = a + b·exp(k·X), with errors in x and y", curve)
    print_targets(targets(ganzach, curve, sizes[1:]))


if __name__ == "__main__":
    main()
