"""Which of a case's latents a set of equations pins down, going by their form alone."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import Expr, depends_on, nodes, substitute, sym

_MONOTONE = ("exp", "log", "sqrt", "tanh", "atan", "erf", "logistic")
_HOLDER = sym("holder", 0)


class EquationForm(NamedTuple):
    """An equation's latents by number, and those for which it has at most one solution."""

    latents: Sequence[int]
    with_one_root: Collection[int]


def _argument_to_invert(node: Expr, unknown: Expr) -> Expr | None:
    """What `node` is a one-to-one function of, if it plainly is."""
    varying = [arg for arg in node.args if depends_on(arg, [unknown])]
    if node.op == "div" and node.args[1] in varying and len(varying) == 2:
        return unknown if all(is_affine(arg, [unknown]) for arg in varying) else None
    if len(varying) != 1:
        return None
    if node.op == "pow":  # a power that is not a whole number needs a positive base
        is_even = node.args[1].op == "num" and node.args[1].value % 2 == 0
        return None if is_even else varying[0]
    is_reciprocal = node.op == "div" and varying[0] is node.args[1]
    return varying[0] if is_reciprocal or node.op in _MONOTONE else None


def has_one_root(expr: Expr, unknown: Expr) -> bool:
    """Whether `expr` is a chain of affine and one-to-one functions of `unknown`."""
    while not is_affine(expr, [unknown]):
        for node in reversed(nodes(expr)):
            if (inner := _argument_to_invert(node, unknown)) is not None:
                break
        else:
            return False
        outer = substitute(expr, {node: _HOLDER})
        if depends_on(outer, [unknown]) or not is_affine(outer, [_HOLDER]):
            return False
        expr = inner
    return True


def undetermined_latents(equations: Sequence[Sequence[int]], latent_count: int) -> set[int]:
    """The latents that these equations, given as lists of latents, cannot pin down.

    They are the underdetermined part in the sense of Dulmage and Mendelsohn: those that some
    largest matching of latents to equations leaves without an equation.
    """
    # One that is alone in an equation is pinned down. That mostly settles it, without SciPy.
    left = set(range(latent_count))
    while pinned := {used[0] for used in equations if len(used) == 1}:
        left -= pinned
        equations = [[q for q in used if q in left] for used in equations]
    rest = tuple(tuple(used) for used in equations if used)
    return left.intersection(_unmatched(rest, latent_count)) if rest else left


@lru_cache(maxsize=4096)
def _unmatched(equations: tuple[tuple[int, ...], ...], latent_count: int) -> list[int]:
    from scipy.sparse import csgraph, csr_array

    names = np.array([[q in used for q in range(latent_count)] for used in equations], dtype=bool)
    names = names.reshape(len(equations), latent_count)
    owner = csgraph.maximum_bipartite_matching(csr_array(names), "column")
    loose = [latent for latent in range(latent_count) if latent not in owner]
    for latent in loose:  # the list grows while it is read
        loose += set(owner[names[:, latent]].tolist()) - set(loose)
    return loose


def with_several_roots(forms: Sequence[EquationForm], count: int) -> set[int]:
    """The latents that are left when all that have one solution are solved for, in turn."""
    left = set(range(count))
    while True:
        usable = [f for f in forms if left.intersection(f.latents).issubset(f.with_one_root)]
        equations = [[q for q in form.latents if q in left] for form in usable]
        if (still := left & undetermined_latents(equations, count)) == left:
            return left
        left = still


def open_latents(forms: Sequence[EquationForm], multiple: Collection[int], count: int) -> set[int]:
    """A latent with `multiple` roots needs an equation to spare, which chooses among them."""
    equations = [form.latents for form in forms]
    found = undetermined_latents(equations, count)
    for slot in multiple:
        for k, form in enumerate(forms):
            if slot in form.latents and slot not in form.with_one_root:
                fewer = undetermined_latents([*equations[:k], *equations[k + 1 :]], count)
                found |= fewer if slot in fewer else set()
    return found
