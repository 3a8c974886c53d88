"""What each name stands for in each group."""

from collections.abc import Collection, Hashable, Mapping, Sequence

from pyomo_sem.algebra.expr import Expr, num, rewrite
from pyomo_sem.algebra.functions import FUNCTIONS, STATISTICS, call
from pyomo_sem.language.arithmetic import finite
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.names import split_suffix
from pyomo_sem.language.source import Mistake, Span
from pyomo_sem.language.spec import param, variables_in
from pyomo_sem.language.statements import NAME, Coefficient, Formula, Parsed, is_lavaan_name


def suffix_of(group: int) -> str:
    return f".g{group + 1}" if group else ""


class Scopes:
    """`shared` holds the parameters, by their first group's name, that are equal in all groups.

    With `names_fixed`, a fixed coefficient stands as a parameter of its name and not as a number.
    """

    def __init__(
        self,
        parsed: Parsed,
        variables: Mapping[str, Expr],
        groups: int,
        shared: Collection[str],
        names_fixed: bool = False,
    ) -> None:
        self.parsed, self.variables, self.groups, self.shared = parsed, variables, groups, shared
        self._names_fixed = names_fixed
        self._coefficients = {c.term.name: c for c in parsed.modifiable}
        self._labels: dict[str, Expr] = {}
        for coefficient in parsed.modifiable:
            for group, setting in enumerate(coefficient.settings):
                if setting.label:
                    self._labels.setdefault(setting.label, self.coefficient(coefficient, group))
        self._modelled = {word for equation in parsed.fitted for word in equation.words}
        self._known = {*self._modelled, *self._labels, *self._coefficients, *parsed.definitions}
        self._compared = {word for comparison in parsed.comparisons for word in comparison.words}
        self.per_group = self._find_per_group()
        self._check_suffixes()
        self._derived: dict[tuple[str, int], Expr] = {}
        for name, definition in parsed.definitions.items():
            for group in range(groups if name in self.per_group else 1):
                self._derived[name, group] = self.sides(definition, group)[0]

    def addressed(self, name: str) -> tuple[str, int | None]:
        """For `a.g2`, the parameter and the group that it picks."""
        base, group = split_suffix(name)
        is_parameter = base in self._known or base in self._compared or is_lavaan_name(base)
        if name in self._known or name in self.variables or not is_parameter:
            return name, None
        is_variable = base in self.variables and base not in self._labels
        return (name, None) if is_variable else (base, group)

    def picks_groups(self, formula: Formula) -> bool:
        return any(self.addressed(word)[1] is not None for word in formula.words)

    def _is_variable(self, name: str) -> bool:
        is_hidden = name in self._labels or name in self.parsed.definitions
        return name in self.variables and not is_hidden

    def _find_per_group(self) -> set[Hashable]:
        """A quantity that `:=` or `==` defines differs by group if something it uses does."""
        definitions = self.parsed.definitions
        seeds: set[Hashable] = set()
        edges: list[tuple[Hashable, Hashable]] = []
        for position, formula in enumerate(self.parsed.formulas):
            on_cases = bool(formula.errors) or any(map(self._is_variable, formula.words))
            if on_cases:
                seeds.add(position)
            spreads = on_cases or not self.picks_groups(formula)
            for word in formula.words:
                name = self.addressed(word)[0]
                if name in self._labels or name in self.shared:
                    continue
                if name not in definitions and (name in self._known or is_lavaan_name(name)):
                    seeds.add(name)
                elif name not in definitions and "==" in getattr(formula, "operators", ()):
                    edges.append((position, name))
                if spreads:
                    edges.append((name, position))
        first = len(self.parsed.formulas) - len(definitions)
        edges += enumerate(definitions, start=first)
        return reach(seeds, edges)

    def _check_suffixes(self) -> None:
        for formula in self.parsed.formulas:
            for name, span in formula.words.items():
                self._check_suffix(name, span)
        for name, definition in self.parsed.definitions.items():
            self._check_suffix(name, definition.name.span)
        for coefficient in self.parsed.modifiable:
            for setting in coefficient.settings:
                self._check_suffix(setting.label or "", coefficient.term.span)

    def _check_suffix(self, name: str, span: Span) -> None:
        base, group = split_suffix(name)
        is_taken = base in self.per_group and not self._is_variable(base)
        if group and group < self.groups and is_taken and name in self._known:
            raise Mistake(
                f"'{name}' is the name that '{base}' has in group {group + 1}. Only constraints "
                "and ':=' can use it; choose another name here.",
                span,
            )

    def parameter(self, name: str, group: int) -> Expr:
        return param(name if name in self.shared else name + suffix_of(group))

    def coefficient(self, coefficient: Coefficient, group: int) -> Expr:
        setting = coefficient.setting(group)
        if setting.fixed is not None:
            name = coefficient.term.name + suffix_of(group)
            return param(name) if self._names_fixed else num(setting.fixed)
        if setting.label:
            return param(setting.label)
        return self.parameter(coefficient.term.name, group)

    def lookup(self, word: str, group: int, span: Span) -> Expr:
        name, picked = self.addressed(word)
        if picked is not None:
            if picked >= self.groups:
                count = f"only {self.groups} groups" if self.groups > 1 else "no groups"
                raise Mistake(
                    f"'{word}' is '{name}' in group {picked + 1}, but there are {count}. "
                    "Check the name, and the grouping column (group=, --group).",
                    span,
                )
            group = picked
        if name in self._labels:
            return self._labels[name]
        if name in self.parsed.definitions:
            return self._derived[name, group if name in self.per_group else 0]
        if name in self.variables:
            return self.variables[name]
        if name in self._coefficients:
            return self.coefficient(self._coefficients[name], group)
        is_free = name in self.per_group or is_lavaan_name(name)
        return self.parameter(name, group if is_free else 0)

    def sides(self, formula: Formula, group: int) -> Sequence[Expr]:
        def resolved(node: Expr) -> Expr:
            if node.kind == NAME:
                return self.lookup(node.name, group, formula.words[node.name])
            if node.op in STATISTICS and not all(map(variables_in, node.args)):
                raise Mistake(
                    f"{node.op}() is taken over the cases, so each argument must name a latent, "
                    "a column or an error(). Check the spelling.",
                    formula.span,
                )
            # Fixed labels and constant quantities can leave numbers to fold.
            return finite(call(node.op, *node.args) if node.op in FUNCTIONS else node, formula.span)

        return [rewrite(side, resolved) for side in formula.sides]
