"""Sampling weights in the program: one more column of its data."""

from dataclasses import replace

from pyomo_sem.algebra.expr import add, summands, sym
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.numerics.program import DATA, Term

# No column of the data has a tuple as its name.
SAMPLING_WEIGHT = sym(DATA, ("sampling weight",))


def weighted(term: Term, dataset: Dataset) -> Term:
    """Summand by summand, so that the squares among them are still seen to be squares."""
    if term.once or dataset.sampling_weights is None:
        return term
    return replace(term, expr=add(*(SAMPLING_WEIGHT * part for part in summands(term.expr))))
