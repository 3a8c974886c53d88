"""Editing the ConcreteModel: a constraint between cases, and a sweep of one parameter."""

import pyomo.environ as pyo

import pyomo_sem as sem

example = sem.example("democracy")
problem = example.model.build(example.data, weights="W1")
m = problem.pyomo

# What the model text cannot say: the first country ranks at least a point above the second.
m.ranking = pyo.Constraint(expr=m.Z[0, "dem60"] >= m.Z[1, "dem60"] + 1)
m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
fit = problem.solve()
print(fit.scores.head(2), m.dual[m.ranking], sep="\n")

print(problem.sweep("b1", [0.5, 1.0, 1.5])["objective"])
