"""A fitted mixture's components in the latents' own units, and the warnings that they deserve."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_sem.algebra.tape import Array, evaluate_all
from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.matrices import Matrices
from pyomo_sem.estimators.distribution.mixture import LEAST_SD, LEAST_SHARE, Mixture
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.inference.components import Components
from pyomo_sem.language.spec import Spec, param

# A component is tiny with a smaller share, or with fewer cases.
_TINY_SHARE, _FEW_CASES = 2 * LEAST_SHARE, 10


def components_at(
    statement: Statement, group: int, matrices: Matrices, values: Array
) -> Components:
    """Given all the parameters' `values`. Raises LinAlgError if the latents have no density."""
    system = statement.systems[group]
    mixture = statement.mixtures[group] if statement.mixtures else Mixture.of(system, 1, "")
    known = dict(zip(map(param, statement.spec.parameters), values, strict=True))
    shares, means, covariances = (
        np.reshape(evaluate_all([*table.flat], known), table.shape)
        for table in mixture.standardised
    )
    own = [system.variables.index(q) for q in mixture.latents]
    root, order = np.linalg.cholesky(matrices.psi[np.ix_(own, own)]), np.argsort(means[:, 0])
    return Components(
        tuple(q.name for q in mixture.latents),
        shares[order],
        matrices.gamma[own, 0] + means[order] @ root.T,
        root @ covariances[order] @ root.T,
        np.sqrt(np.linalg.eigvalsh(covariances[order])[:, 0]),
    )


def degenerate_components(
    every: Sequence[Components], spec: Spec, sizes: Sequence[float], is_undetermined: bool
) -> Iterator[str]:
    """Of groups with these `sizes`."""
    if is_undetermined:
        yield (
            "The mixture has more components than the data can tell apart, so some of its "
            "parameters are arbitrary, and npar, aic and bic count too many. The rest of the model "
            "does not depend on them. Lower the ml option mixture, or set it to 'auto'."
        )
    for found, group, size in zip(every, spec.groups, sizes, strict=True):
        mixture = "the mixture" + f" of group {group.name}" * bool(group.name)
        tiny = [
            f"component {k} has {share:.1%} (about {share * size:.0f} of the cases"
            + ", and at its floor" * bool(share < LEAST_SHARE)
            + ")"
            for k, share in enumerate(found.shares, start=1)
            if share < max(_TINY_SHARE, _FEW_CASES / size)
        ]
        if tiny:
            yield (
                f"A share is tiny in {mixture}: {listing(tiny)}. The latents' moments then hang "
                "on a few cases. Look for outliers in fit.scores, or use fewer components."
            )
        if narrow := [f"component {k + 1}" for k in np.flatnonzero(found.least_sds < LEAST_SD)]:
            yield (
                f"A width is at its floor in {mixture} ({listing(narrow)}), which is an sd of "
                f"about {LEAST_SD:g} of the whole's, in any direction. That happens at a sharp "
                "edge, or with too many components. Slopes and loadings hardly "
                "depend on the floor, but the latents' moments and density do."
            )
