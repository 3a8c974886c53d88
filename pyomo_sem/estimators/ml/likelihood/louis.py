"""A block's observed information by Louis's identity, from the nodes of its likelihood.

The Hessian of a case's log-likelihood is the posterior mean of the Hessian of its log-density,
plus the posterior covariance of that density's gradient. So one pass over the nodes does what
differences of the gradient would need one pass for each parameter for.

The coordinates are the entries of the system's matrices, and then the kernel's inputs.
"""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.estimators.ml.integration.kernel import Integrals, Quadratic
from pyomo_sem.estimators.ml.integration.numerical import Nodes, NumericalKernel, ResponseAtNodes
from pyomo_sem.estimators.ml.integration.quadrature import Quadrature
from pyomo_sem.estimators.ml.likelihood.posterior import Conditional, Posterior

# In standard errors, were the unknowns known.
_DIFFERENCE = 1e-4
# Two places among the inputs, for all cases or by case, and a second derivative by case and node.
Second = tuple[Any, Any, Any]


def _of_curves(nodes: Nodes, quadratic: Quadratic) -> Iterator[Second]:
    first = len(nodes.kernel.unknown)
    for one, other in product(nodes.curve_slopes, repeat=2):
        precision = quadratic.precision[:, one.variable, other.variable, None]
        yield one.input, other.input, -precision * one.size * other.size
    for (k, one_place, other_place), size in nodes.kernel.of_curves.second_derivatives(
        nodes.values
    ):
        yield one_place, other_place, nodes.pull[:, first + k] * size


def _of_response(nodes: Nodes, response: ResponseAtNodes) -> Iterator[Second]:
    family, first = response.term.family, response.first
    second = {
        by: family.second_derivatives(response.y, response.variables, first[: by + 1], by)
        for by in {slope.variable for slope in response.slopes}
    }
    for one, other in combinations_with_replacement(response.slopes, 2):
        value = second[other.variable][one.variable]
        for size in (one.size, other.size):
            value = value if size is None else value * size
        yield one.input, other.input, value
        if one is not other:
            yield other.input, one.input, value
    for (_, *places), size in response.term.predictor.second_derivatives(nodes.values):
        yield places[0], places[1], first[0] * size


class _Sums:
    """What one pass over a block's nodes gathers."""

    def __init__(self, given: Conditional, kernel: NumericalKernel, found: Integrals) -> None:
        self._given, self._found, self._posterior = given, found, Posterior(given, found)
        entries = given.matrices.positions.entries
        self.entries = np.flatnonzero([entry.op != "num" for entry in entries])
        # One more place takes what belongs to fixed inputs.
        n, self.size = len(found.log), len(self.entries) + len(kernel.inputs) + 1
        self.scores, self.squares = np.zeros((n, self.size)), np.zeros((self.size, self.size))
        self.of_inputs = np.zeros((len(kernel.inputs) + 1,) * 2)
        # By input, feature and case: the means of the feature's slope, and of that times δ.
        self.curve_moments: dict[tuple[int, int], Array] = {}

    def add(self, nodes: Nodes, quadratic: Quadratic, cases: Indices) -> None:
        shares = np.exp(np.maximum(nodes.log - self._found.log[cases, None], -200.0))
        weights = shares * self._given.block.weights[cases, None]
        count, rows = len(self.entries), np.arange(len(cases))
        scores = np.zeros((self.size, *shares.shape))
        deviations = nodes.delta - self._found.mean[cases, :, None]
        scores[:count] = self._posterior.entry_scores(cases, self.entries, deviations).swapaxes(
            0, 1
        )
        for place, score in nodes.scores():
            scores[count + place, rows] += score
        np.add.at(self.scores, cases, np.einsum("eim,im->ie", scores, shares))
        scores *= np.sqrt(weights)
        flat = scores.reshape(self.size, -1)
        self.squares += flat @ flat.T

        terms = (_of_response(nodes, response) for response in nodes.responses)
        for seconds in (_of_curves(nodes, quadratic), *terms):
            for one, other, value in seconds:
                by_case = np.einsum("im,im->i", weights, nodes.defined(value))
                np.add.at(self.of_inputs, (one + 0 * rows, other), by_case)
        for feature, place, size in nodes.curve_slopes:
            slope = shares * nodes.defined(size)
            own = np.column_stack([slope.sum(axis=1), np.einsum("im,ikm->ik", slope, nodes.delta)])
            blank = np.zeros((len(self.scores), own.shape[1]))
            np.add.at(self.curve_moments.setdefault((place, feature), blank), cases, own)

    def frozen_gradient(self, given: Conditional) -> Array:
        """The normal variables' part of the gradient, with the posterior as it was."""
        weights, quadratic = given.block.weights, given.quadratic
        gradient = np.zeros(self.size)
        by_entry = Posterior(given, self._found).entry_gradients()[0]
        gradient[: len(self.entries)] = weights @ by_entry[:, self.entries]
        for (place, feature), moments in self.curve_moments.items():
            pulled = (quadratic.precision[:, feature] * moments[:, 1:]).sum(axis=1)
            by_case = quadratic.gradient[:, feature] * moments[:, 0] - pulled
            gradient[len(self.entries) + place] += weights @ by_case
        return gradient


def block_hessian(
    given: Conditional, quadrature: Quadrature, moved: Callable[[int, float], Conditional]
) -> tuple[Array, Array]:
    """And the gradient. `moved` gives `given` with one entry changed by a step."""
    block, kernel = given.block, given.block.kernel
    assert isinstance(kernel, NumericalKernel)
    found = quadrature.integrate(kernel, given.quadratic, partials=False)
    sums, by_row = _Sums(given, kernel, found), given.quadratic.take(quadrature.case)
    at_modes = by_row.moved(kernel.features(quadrature.mode, by_row.values))
    centre, root = quadrature.frames(kernel, at_modes)
    for rows, count in kernel.chunks(quadrature.counts):
        own = by_row.take(rows)
        sums.add(Nodes(kernel, own, centre[rows], root[rows], count), own, quadrature.case[rows])

    count = len(sums.entries)
    means, here = np.zeros((sums.size, sums.size)), sums.frozen_gradient(given)
    means[count:, count:] = sums.of_inputs
    for k, entry in enumerate(sums.entries.tolist()):
        step = _DIFFERENCE / np.sqrt(sums.squares[k, k] or 1.0)
        means[k] = (sums.frozen_gradient(moved(entry, step)) - here) / step
    means[:count, :count] = (means[:count, :count] + means[:count, :count].T) / 2
    means[count:, :count] = means[:count, count:].T
    covariances = sums.squares - sums.scores.T @ (sums.scores * block.weights[:, None])

    entry_count = len(given.matrices.positions.entries)
    places = np.append(sums.entries, entry_count + np.arange(len(kernel.inputs)))
    hessian = np.zeros((entry_count + len(kernel.inputs),) * 2)
    hessian[np.ix_(places, places)] = (means + covariances)[:-1, :-1]
    gradient = np.zeros(len(hessian))
    gradient[places] = np.append(here[:count], block.weights @ sums.scores[:, count:-1])
    return hessian, gradient
