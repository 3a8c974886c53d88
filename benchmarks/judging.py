"""Judges a default fit against fits that were started at the truth.

Under W_w there are two things to get right. The fit must be no worse than the reference under the
fit's own weights. And those weights must come from a right first step: each is 1 over a mean
squared residual of that step, so they give away its W_n objective. Unless they equal those of W_w
from the truth, or come from a better first step, the fit must be no worse under those as well.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from families import Family, Sample

import pyomo_sem as sem

# In units of χ²: of twice the log-likelihood, or of F_w under W_w's weights.
WORSE = 0.01
_VIOLATED = 1e-6
_SAME_WEIGHT = 1e-3
_SAME_OBJECTIVE = 1e-6
# Relative to each true value, the half-width of the box in which a fit is held near the truth.
_NEAR = 0.3
# What `laplace` is documented to refuse, in the words of its errors.
_BEYOND_LAPLACE = (
    "per-case equality",
    "implicit equation",
    "one equation for each variable",
    "feedback loop",
    "rules it out",
)


class Outcome(Enum):
    RIGHT = "right"
    SAID_SO = "failed and said so"
    SILENT = "wrong in silence"
    UNJUDGED = "not judged"
    REFUSED = "refused"


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    seconds: float
    reason: str = ""
    reference_failed: bool = False
    # Of a right fit by a chosen solver, from the default solver's if that converged.
    distance: float | None = None


@dataclass(frozen=True)
class Settings:
    n: int
    solver: str | None = None
    time_limit: float | None = None

    @property
    def limits(self) -> dict[str, Any]:
        return {"solver_options": {"time_limit": self.time_limit}} if self.time_limit else {}


@dataclass(frozen=True)
class Shortfall:
    """How much worse a fit is than its reference, which is None if it failed."""

    amount: float
    reference: sem.Fit | None
    measured_under: str


def default_fit(
    sample: Sample, estimator: str, settings: Settings
) -> tuple[sem.Fit | Exception, float]:
    """The fit or what it raised, and its processor time."""
    solver = {"solver": settings.solver} if settings.solver and estimator != "ml" else {}
    began = process_time()
    try:
        fit = sem.Model(sample.text).fit(
            sample.data, estimator=estimator, **sample.options, **solver, **settings.limits
        )
    except Exception as error:  # a crash is a result too, and must not end a long run
        return error, process_time() - began
    return fit, process_time() - began


def admitted_fault(fit: sem.Fit | Exception) -> str:
    if isinstance(fit, Exception):
        kind = "error" if isinstance(fit, sem.SemError) else f"crash ({type(fit).__name__})"
        return f"{kind}: {str(fit)[:90]}"
    if not fit.converged:
        return f"not converged ({fit.status})"
    return "called unidentified" if fit.identified is False else ""


def _broken_constraints(fit: sem.Fit) -> list[str]:
    hard = fit.constraints[fit.constraints["kind"] == "hard"]
    return list(hard.index[~(hard["violation"] <= _VIOLATED)])


def _best(attempts: Iterable[Callable[[], sem.Fit]]) -> sem.Fit | None:
    sound = []
    for attempt in attempts:
        try:
            fit = attempt()
        except sem.SemError:
            continue
        if fit.converged and np.isfinite(fit.objective) and not _broken_constraints(fit):
            sound.append(fit)
    return min(sound, key=lambda fit: fit.objective, default=None)


def _started_texts(sample: Sample) -> list[str]:
    values = ", ".join(f"`{name}` = {value!r}" for name, value in sample.truth.items())
    return [f"{text}\nstart: {values}" for text in sample.branches or (sample.text,)]


def _likelihood_reference(sample: Sample, estimator: str, settings: Settings) -> sem.Fit | None:
    """A fit within a box is feasible too, and stays near the truth whatever `start:` does."""

    def fit(text: str) -> sem.Fit:
        return sem.Model(text).fit(
            sample.data, estimator=estimator, **sample.options, **settings.limits
        )

    texts = _started_texts(sample)
    if not sample.branches:  # with branches the truth need not be feasible
        box = (
            f"{value - _NEAR * abs(value)!r} <= `{name}` <= {value + _NEAR * abs(value)!r}"
            for name, value in sample.truth.items()
            # A plain name would bind the other group's parameter as well.
            if value and not ({name, f"{name}.g2"} <= sample.truth.keys())
        )
        texts.append("\n".join([texts[0], *box]))
    return _best(partial(fit, text) for text in texts)


def _least_squares_reference(
    sample: Sample, weights: str | Mapping[str, float], settings: Settings
) -> sem.Fit | None:
    """From the true parameters and scores; failing that, from the parameters alone."""
    options = {"weights": weights, **sample.options, **settings.limits}

    def from_parameters(text: str) -> sem.Fit:
        return sem.Model(text).fit(sample.data, **options)

    def from_scores_too(text: str) -> sem.Fit:
        problem = sem.Model(text).build(sample.data, **options)
        model = problem.pyomo
        for name, value in sample.truth.items():
            model.p[name].set_value(value, skip_validation=True)
        for latent, scores in sample.scores.items():
            for case, score in enumerate(scores.tolist()):
                model.Z[case, latent].set_value(score, skip_validation=True)
        return problem.solve(**settings.limits)

    for way in (from_scores_too, from_parameters) if sample.scores else (from_parameters,):
        if best := _best(partial(way, text) for text in _started_texts(sample)):
            return best
    return None


def _squares(fit: sem.Fit, sample: Sample) -> pd.DataFrame:
    """The `sum` and `count` of the squared residuals that each weight applies to."""
    squares = fit.residuals**2
    column = sample.options.get("group")
    groups = [part for _, part in squares.groupby(sample.data[column])] if column else [squares]
    return pd.concat(
        part.agg(["sum", "count"]).T.add_suffix(f".g{k}" if k > 1 else "", axis="index")
        for k, part in enumerate(groups, 1)
    ).loc[fit.weights.index]


def _first_step_is_better(fit: sem.Fit, reference: sem.Fit, sample: Sample) -> bool:
    """Then the fit's weights are the more right of the two."""
    model = sem.Model(sample.text).build(sample.data, weights="Wn", **sample.options).pyomo
    first_weights = pd.Series({label: model.w[label].value for label in fit.weights.index})
    own, other = (
        first_weights @ (_squares(each, sample)["count"] / each.weights)
        for each in (fit, reference)
    )
    return own < (1 - _SAME_OBJECTIVE) * other


def _least_squares_shortfalls(fit: sem.Fit, sample: Sample, settings: Settings) -> list[Shortfall]:
    def against(reference: sem.Fit | None, weights: str) -> Shortfall:
        if reference is None:
            return Shortfall(0.0, None, weights)
        excess = _squares(fit, sample)["sum"] - _squares(reference, sample)["sum"]
        return Shortfall(float(reference.weights @ excess), reference, weights)

    own_weights = fit.weights.to_dict()
    found = [against(_least_squares_reference(sample, own_weights, settings), "its own weights")]
    if len(own_weights) > 1:  # a single weight moves no optimum
        reference = _least_squares_reference(sample, "Ww", settings)
        if reference is None or not (
            np.allclose(fit.weights, reference.weights, rtol=_SAME_WEIGHT, atol=0)
            or _first_step_is_better(fit, reference, sample)
        ):
            found.append(against(reference, "the weights of a right first step"))
    return found


def shortfalls(fit: sem.Fit, sample: Sample, estimator: str, settings: Settings) -> list[Shortfall]:
    if estimator == "cls":
        return _least_squares_shortfalls(fit, sample, settings)
    reference = _likelihood_reference(sample, estimator, settings)
    if reference is None:
        return [Shortfall(0.0, None, "the likelihood")]
    amount = 2 * (reference.measures["loglik"] - fit.measures["loglik"])
    return [Shortfall(amount, reference, "the likelihood")]


def reference_alone(sample: Sample, estimator: str, settings: Settings) -> sem.Fit | None:
    """For a fit that failed, and so has no weights to go by."""
    if estimator != "cls":
        return _likelihood_reference(sample, estimator, settings)
    return _least_squares_reference(sample, "Ww", settings)


def is_refusal(
    fit: sem.Fit | Exception, family: Family, estimator: str, settings: Settings
) -> bool:
    if isinstance(fit, sem.SolverError):
        return estimator != "ml" and settings.solver is not None
    if not isinstance(fit, sem.ModelError):
        return False
    if estimator == "laplace":  # it takes some of what ml refuses
        return family.refused_by == "ml" and any(map(str(fit).__contains__, _BEYOND_LAPLACE))
    return family.refused_by == estimator


def _distance(fit: sem.Fit, sample: Sample, estimator: str, settings: Settings) -> float | None:
    """The largest difference of an estimate; relative, for one above 1."""
    if settings.solver is None or estimator == "ml":
        return None
    other = default_fit(sample, estimator, replace(settings, solver=None))[0]
    if admitted_fault(other):
        return None
    return float(((fit.params - other.params) / other.params.abs().clip(lower=1)).abs().max())


def judge(
    family: Family,
    estimator: str,
    seed: int,
    settings: Settings,
    show: Callable[[str, sem.Fit | Exception | None], None] = lambda title, fit: None,
) -> Verdict:
    sample = family.sample(seed, settings.n)
    fit, seconds = default_fit(sample, estimator, settings)
    show("The default fit", fit)
    if is_refusal(fit, family, estimator, settings):
        return Verdict(Outcome.REFUSED, seconds, str(fit))
    if fault := admitted_fault(fit):
        reference = reference_alone(sample, estimator, settings)
        show("From the truth", reference)
        reference_failed = reference is None or reference.identified is False
        return Verdict(Outcome.SAID_SO, seconds, fault, reference_failed)
    if broken := _broken_constraints(fit):
        return Verdict(Outcome.SILENT, seconds, f"breaks {broken[0]}")
    found = shortfalls(fit, sample, estimator, settings)
    for shortfall in found:
        show(f"From the truth, under {shortfall.measured_under}", shortfall.reference)
    reference_failed = any(shortfall.reference is None for shortfall in found)
    for shortfall in found:
        if not shortfall.amount <= WORSE:
            reason = f"worse by {shortfall.amount:.3g} under {shortfall.measured_under}"
            return Verdict(Outcome.SILENT, seconds, reason, reference_failed)
    if reference_failed:
        return Verdict(Outcome.UNJUDGED, seconds, "the reference failed", reference_failed)
    return Verdict(Outcome.RIGHT, seconds, distance=_distance(fit, sample, estimator, settings))
