"""Start values for the latent scores, from the equations that measure each latent."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pyomo_sem.algebra.derivatives import derivative, gradient
from pyomo_sem.algebra.expr import Expr, summands, symbols
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.formulation.formulation import Formulation, Residual
from pyomo_sem.numerics.program import (
    DATA,
    LOCAL,
    SHARED,
    Point,
    State,
    local,
    selection,
    symbols_of,
)

# Means and correlations for a start need no more cases than this.
SAMPLE = 1000


@dataclass(frozen=True)
class Role:
    """How an equation involves one of its latents."""

    slope: Expr
    linear: bool
    # Linear, with a slope that holds no parameter: the equation sets the latent's scale.
    marker: bool
    has_intercept: bool


@lru_cache(maxsize=4096)
def _role(expr: Expr, latent: Expr) -> Role:
    slope = derivative(expr, latent)
    linear = not symbols_of(slope, LOCAL)
    constant_terms = [t for t in summands(expr) if {s.kind for s in symbols(t)} == {SHARED}]
    return Role(slope, linear, linear and not symbols_of(slope, SHARED), bool(constant_terms))


def start_noise(shape: tuple[int, ...], stream: int = 0) -> Array:
    """Always the same numbers, and not those of a seed that simulated data may have used."""
    return np.random.default_rng([0x5EED5C07E5, stream]).standard_normal(shape)


@lru_cache(maxsize=4096)
def is_indicator(expr: Expr) -> bool:
    """Whether a column stands in it by itself, and not only as a predictor with a coefficient."""
    partials = gradient(expr, symbols_of(expr, DATA)).values()
    return any(not symbols_of(slope, SHARED) for slope in partials)


def is_marker(expr: Expr, latent: Expr) -> bool:
    return _role(expr, latent).marker


@dataclass(frozen=True)
class WeakMarker:
    latent: str
    label: str
    correlation: float

    @property
    def warning(self) -> str:
        return (
            f"'{self.label}' sets the scale of {self.latent}, but is nearly unrelated to its other "
            f"indicators (r = {self.correlation:.2f}), so the loadings are unstable. Put a better "
            "indicator first, or free its loading and use 'normalize:'."
        )


class ScoreFinder:
    """Takes the first principal component of each latent's indicators, in the marker's units.

    Latents that are already found serve as indicators of the rest, as for a second-order factor.
    """

    def __init__(self, formulation: Formulation, state: State, given: Mask) -> None:
        self._formulation, self._given = formulation, given
        self._point = Point(formulation.program, state)
        self._thinned = slice(None, None, max(formulation.program.n // SAMPLE, 1))
        self._lower, self._upper = (
            formulation.program.split(b)[0] for b in (state.lower, state.upper)
        )
        self.weak_markers: list[WeakMarker] = []
        # Latents whose scale no equation sets linearly.
        self.without_marker: list[int] = []

    def fill(self, skipped: Collection[Expr] = ()) -> None:
        """Writes the scores into the state, whose parameters are 0 unless given."""
        residuals = self._formulation.residuals
        latents = map(local, range(len(self._formulation.spec.latents)))
        open_, entangled = [latent for latent in latents if latent not in skipped], set()
        while open_:
            measured: dict[Expr, list[Residual]] = {}
            for residual in residuals:
                used = symbols_of(residual.exact, LOCAL)
                missing = [latent for latent in used if latent in open_]
                if len(missing) == 1 and (len(used) > 1 or symbols_of(residual.exact, DATA)):
                    measured.setdefault(missing[0], []).append(residual)
            # A regression on columns says nothing of a latent until its coefficients are known.
            measured = {
                latent: equations
                for latent, equations in measured.items()
                if any(is_indicator(r.exact) or not symbols_of(r.exact, DATA) for r in equations)
            } or measured
            if not measured:
                measured[open_[0]] = [
                    r for r in residuals if open_[0] in symbols_of(r.exact, LOCAL)
                ]
                entangled.update(measured[open_[0]])
            for latent, equations in measured.items():
                tangled = entangled.issuperset(equations)
                self._point.locals[latent.name] = self._scores(latent, equations, tangled)
                open_.remove(latent)

    def _signal(self, residual: Residual) -> Array:
        """The residual with the open latents at 0, for all cases; NaN where it is missing."""
        point = self._point
        values = point.by_case(residual.exact, residual.cases)
        if not np.ptp(values[self._thinned]) > 0:
            kept = point.shared.copy()
            point.shared[: len(self._given)][~self._given] = 1.0
            values = point.by_case(residual.exact, residual.cases)
            point.shared[:] = kept
        if not np.isfinite(values).all():  # as with log(Z) at 0
            columns = symbols_of(residual.exact, DATA)
            values = point.by_case(columns[0], residual.cases) if columns else np.zeros(len(values))
        if residual.cases is None:
            return values
        signal = np.full(point.program.n, np.nan)
        signal[residual.cases] = values
        return signal

    def _scores(self, latent: Expr, equations: list[Residual], tangled: bool) -> Array:
        chosen = [r for r in equations if is_indicator(r.exact)]
        chosen = chosen or [r for r in equations if not symbols_of(r.exact, DATA)] or equations
        chosen = [r for r in chosen if _role(r.exact, latent).linear] or chosen
        by_label: dict[str, Array] = {}
        for residual in chosen:  # the groups' copies of an equation make one signal
            signal, role = self._signal(residual), _role(residual.exact, latent)
            if role.marker:
                signal = signal.copy()
                slope = self._point.by_case(role.slope, residual.cases)
                signal[selection(residual.cases)] /= np.where(slope == 0, np.nan, -slope)
            known = by_label.get(residual.label)
            by_label[residual.label] = signal if known is None else np.fmax(known, signal)
        signals = np.array(list(by_label.values()))
        roles = {r.label: _role(r.exact, latent) for r in reversed(chosen)}
        markers = [k for k, label in enumerate(by_label) if roles[label].marker]
        lead = markers[0] if markers else 0
        label = list(by_label)[lead]

        scores, means, sds, correlations = _first_component(signals, self._thinned, lead)
        if tangled or not sds[lead] > 0:  # latents that start alike would stay alike
            scores = scores + 0.3 * start_noise(scores.shape, latent.name)
        centre = 0.0 if roles[label].has_intercept else means[lead]
        if markers and sds[lead] > 0:
            scores = centre + scores * sds[lead] * max(correlations[0], 0.1)
            if (
                len(markers) == 1
                and len(signals) > 2
                and len(symbols_of(chosen[0].exact, LOCAL)) == 1
            ):
                self._judge_marker(latent, label, correlations[1])
        else:
            self.without_marker.append(latent.name)
            if roles[label].linear and sds[lead] > 0:
                scores = scores + centre / sds[lead]
        return self._constrained(latent, scores, bool(markers))

    def _judge_marker(self, latent: Expr, label: str, correlation: float) -> None:
        if abs(correlation) < np.clip(3 / np.sqrt(min(self._point.program.n, SAMPLE)), 0.1, 0.25):
            name = self._formulation.spec.latents[latent.name]
            self.weak_markers.append(WeakMarker(name, label, correlation))

    def _constrained(self, latent: Expr, scores: Array, has_marker: bool) -> Array:
        lower, upper = self._lower[latent.name], self._upper[latent.name]
        free = lower < upper
        low, high = lower.min(where=free, initial=np.inf), upper.max(where=free, initial=-np.inf)
        if not has_marker and np.isfinite(low) and free.any():
            width = high - low if np.isfinite(high) else np.ptp(scores)
            scores = low + width * (0.05 + 0.9 * (scores - scores.min()) / (np.ptp(scores) or 1.0))
        for stated in self._formulation.stated:
            if stated.constraint.kind in ("center", "normalize"):
                term = stated.body[0]
                if latent in symbols_of(term.expr, LOCAL):
                    own = scores[selection(term.cases)]
                    if stated.constraint.kind == "center":
                        scores[selection(term.cases)] = own - own.mean()
                    else:
                        scores[selection(term.cases)] = own / (np.sqrt(np.mean(own**2)) or 1.0)
        return np.clip(scores, lower, upper)


def _first_component(
    signals: Array, thinned: slice, lead: int
) -> tuple[Array, Array, Array, tuple[float, float]]:
    """The standardised component, turned to agree with the signal `lead`.

    Also the signals' means and sds, and the correlations of `lead` with the component and with
    the component of the other signals.
    """
    present = np.isfinite(signals)
    complete = bool(present.all())
    sample, there = (
        (signals, present) if not complete else (signals[:, thinned], present[:, thinned])
    )
    counts = np.maximum(there.sum(axis=1), 1)
    means = sample.sum(axis=1, where=there) / counts
    deviations = np.where(there, sample - means[:, None], 0.0)
    sds = np.sqrt((deviations**2).sum(axis=1) / counts)
    reciprocal = 1 / np.where(sds > 0, sds, np.inf)
    pairs = np.maximum(there.astype(float) @ there.T, 1)
    matrix = (deviations @ deviations.T) / pairs * np.outer(reciprocal, reciprocal)

    def component(kept: Array) -> tuple[Array, float]:
        sizes, vectors = np.linalg.eigh(matrix * np.outer(kept, kept))
        weights = vectors[:, -1] / np.sqrt(max(sizes[-1], 1e-12))
        correlation = float(matrix[lead] @ weights)
        return np.copysign(1.0, correlation) * weights, abs(correlation)

    weights, with_all = component(np.ones(len(matrix)))
    with_others = component((np.arange(len(matrix)) != lead).astype(float))[1]
    if complete:
        scores = (weights * reciprocal) @ signals - (weights * reciprocal) @ means
    else:
        share = (weights**2 @ present) / (weights @ weights)
        scores = (weights * reciprocal) @ deviations / np.maximum(share, 0.1)
    return scores, means, sds, (with_all, with_others)
