"""Decides which names are the data's columns."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from pyomo_sem.algebra.expr import Expr, names, nodes
from pyomo_sem.algebra.functions import STATISTICS, has_statistic
from pyomo_sem.errors import did_you_mean, listing
from pyomo_sem.language.source import MissingColumnError, Mistake, Span
from pyomo_sem.language.spec import column, latent
from pyomo_sem.language.statements import NAME, Fitted, Parsed, Word, is_lavaan_name

_SUFFIXED = re.compile(r"(.+)\.g([1-9][0-9]{0,5})")


def split_suffix(name: str) -> tuple[str, int | None]:
    """`a.g2` as `a` and the group's position, 1."""
    found = _SUFFIXED.fullmatch(name)
    return (found[1], int(found[2]) - 1) if found else (name, None)


def sure_parameters(parsed: Parsed) -> set[str]:
    return parsed.declared | parsed.labels | parsed.definitions.keys()


def _lone_left_name(equation: Fitted) -> str | None:
    """The name on the left of `y = ...` or `log(y) = ...`; `2*m = y` has its variable right."""
    left, right = equation.sides
    found = names(left, kind=NAME)
    return found[0] if len(found) == 1 and (left.op == "sym" or right.op != "sym") else None


def _required(parsed: Parsed) -> Iterator[tuple[str, Span]]:
    """The names that stand where only a variable can, latents included."""
    parameters = sure_parameters(parsed)
    for equation in parsed.fitted:
        name = _lone_left_name(equation)
        if name and (name == equation.outcome or name not in parameters):
            yield name, equation.words[name]
        yield from ((call.variable.text, call.variable.span) for call in equation.splines)
    for coefficient in parsed.coefficients:
        term = coefficient.term
        for word in (term.left, *term.right):
            # `main ~~ x1` may name an equation.
            entry = parsed.equations.get(word.text) if term.operator == "~~" else None
            if not isinstance(entry, Fitted):
                yield word.text, word.span
    for formula in parsed.formulas:
        for node in nodes(*formula.sides):
            for arg in node.args if node.op in STATISTICS else ():
                if arg.kind == NAME and arg.name not in parameters:
                    yield arg.name, formula.words[arg.name]
        if parsed.declared:
            for name, span in formula.words.items():
                if parameters.isdisjoint((name, split_suffix(name)[0])) and not is_lavaan_name(
                    name
                ):
                    yield name, span
    for word in parsed.listed("uncorrelated"):
        if not word.is_error and not word.is_keyword("latents", "errors"):
            yield word.text, word.span


def _needed_columns(parsed: Parsed) -> dict[str, Span]:
    needed: dict[str, Span] = {}
    for name, span in sorted(_required(parsed), key=lambda entry: entry[1]):
        if name not in parsed.latents:
            needed.setdefault(name, span)
    return needed


def guess_columns(parsed: Parsed) -> list[str]:
    """The names that must be columns going by the text alone, in order of appearance."""
    return list(_needed_columns(parsed))


def loose_spellings(name: str) -> set[str]:
    """The forms under which `ignore_case` knows a name. R and SPSS write "Q 1" as Q.1 and Q_1."""
    words = unicodedata.normalize("NFC", name).casefold().split()
    return {joint.join(words) for joint in ("", "_", ".")}


class _Columns:
    def __init__(self, columns: Sequence[str], ignore_case: bool) -> None:
        self.ignore_case = ignore_case
        self.exact = {unicodedata.normalize("NFC", name): name for name in columns}
        self.loose: dict[str, list[str]] = {}
        for name in self.exact.values():
            for key in loose_spellings(name):
                self.loose.setdefault(key, []).append(name)

    def find(self, name: str, span: Span, may_be_parameter: bool) -> str | None:
        if name in self.exact:
            return self.exact[name]
        near = self.loose.get("".join(name.casefold().split()), [])
        if not near:
            return None
        if len(near) == 1 and self.ignore_case:
            return near[0]
        remedy = "Write it as the data does" + ", in backticks" * (" " in near[0])
        if len(near) == 1:
            remedy += ", or use ignore_case=True (--ignore-case)"
        if may_be_parameter:
            remedy += ". If it is a parameter, list the parameters in a 'parameters:' line"
        raise Mistake(
            f"The data has no column '{name}'. Did you mean {' or '.join(map(repr, near))}, which "
            f"differs only in case or spacing? {remedy}.",
            span,
            MissingColumnError,
        )


def matching_columns(
    words: Iterable[Word], available: Sequence[str], ignore_case: bool
) -> dict[str, str]:
    """The column of each word that has one. `find_variables` explains the others."""
    columns, found = _Columns(available, ignore_case), {}
    for word in words:
        with suppress(Mistake):
            if name := columns.find(word.text, word.span, may_be_parameter=False):
                found[word.text] = name
    return found


def _missing(parsed: Parsed, name: str, span: Span, columns: _Columns) -> Mistake:
    known = [*parsed.latents, *parsed.declared, *columns.exact]
    equations = [equation for equation in parsed.fitted if equation.outcome == name]
    variables = parsed.latents.keys() | columns.exact.keys()
    names_no_variable = any(variables.isdisjoint(equation.words) for equation in equations)
    others = [equation for equation in parsed.fitted if equation not in equations]
    elsewhere = parsed.labels.union(*(equation.words for equation in others))
    as_parameter = (
        "write '==' for a constraint or ':=' for a quantity to report: '=' is fitted to the data."
    )
    if names_no_variable and elsewhere.issuperset(equations[0].words):
        message = f"'{name}' is a parameter, so {as_parameter}"
        return Mistake(message, equations[0].span, MissingColumnError)
    message = f"The data has no column '{name}'.{did_you_mean(name, known)}"
    if names_no_variable:
        message += f" If it is a parameter, {as_parameter}"
    elif name in parsed.equations and not equations and name != parsed.equations[name]:
        message += f" For the error of that equation, write error({name})."
    elif parsed.declared and not equations:
        message += " If it is a parameter, add it to 'parameters:'."
    else:
        message += " If it is a latent, declare it with 'latent:' or '=~'."
    message += f" The columns are {listing(columns.exact.values(), 12)}."
    return Mistake(message, span, MissingColumnError)


def find_variables(parsed: Parsed, available: Sequence[str], ignore_case: bool) -> dict[str, Expr]:
    """The symbol of every name that is a latent or a column, in order of appearance.

    A label or a `:=` quantity may share its name with a column that lavaan's terms use.
    """
    columns, needed = _Columns(available, ignore_case), _needed_columns(parsed)
    parameters = sure_parameters(parsed)
    places = dict(needed)
    for formula in parsed.formulas:
        is_fitted = isinstance(formula, Fitted)
        for name, span in formula.words.items():
            if name not in parameters:
                places[name] = min(span, places.get(name, span))
            elif name not in parsed.declared and (
                (is_fitted and name in columns.exact)
                or (name in needed and has_statistic(*formula.sides))
            ):
                raise Mistake(
                    f"'{name}' is both a column and a label or ':=' quantity, so this is "
                    "ambiguous. Rename the label or the quantity.",
                    span,
                )
    variables = {name: latent(name) for name in parsed.latents}
    for name, span in sorted(places.items(), key=lambda entry: entry[1]):
        if name not in variables:
            found = columns.find(name, span, may_be_parameter=name not in needed)
            if found is not None:
                variables[name] = column(found)
            elif name in needed:
                raise _missing(parsed, name, span, columns)
    _check_spelling_is_uniform(variables, places)
    for equation in parsed.fitted:
        if variables.keys().isdisjoint(equation.words):
            hints = (did_you_mean(name, [*variables, *columns.exact]) for name in equation.words)
            raise Mistake(
                f"This equation names no latent and no column.{next(filter(None, hints), '')} "
                "For a constraint on parameters, write '==' instead of '='.",
                equation.span,
                MissingColumnError,
            )
    return variables


def _check_spelling_is_uniform(variables: dict[str, Expr], places: dict[str, Span]) -> None:
    """With ignore_case, a parameter `X` must not merge with the column `x` beside it."""
    spellings: dict[Expr, str] = {}
    for name, symbol in variables.items():
        if spellings.setdefault(symbol, name) != name:
            raise Mistake(
                f"Both '{spellings[symbol]}' and '{name}' would be the column '{symbol.name}'. "
                "Spell it one way, or list the parameters in a 'parameters:' line.",
                places[name],
            )
