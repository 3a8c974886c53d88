"""The checks of a whole model that need no data."""

from collections.abc import Collection

from pyomo_sem.algebra.expr import Expr, nodes
from pyomo_sem.algebra.functions import has_statistic
from pyomo_sem.errors import ModelError, did_you_mean, listing
from pyomo_sem.language import limits
from pyomo_sem.language.arithmetic import ranges
from pyomo_sem.language.names import split_suffix
from pyomo_sem.language.source import Mistake, Span
from pyomo_sem.language.statements import (
    KINDS,
    NAME,
    Definition,
    Directive,
    Parsed,
    Word,
    is_lavaan_name,
)


def check(parsed: Parsed) -> None:
    check_size(parsed, groups=1)
    _check_equations(parsed)
    for comparison in parsed.comparisons:
        list(ranges(comparison.sides, comparison.operators, comparison.span))
    if not parsed.equations:
        raise ModelError(
            f"{parsed.source or 'The model'} has no equation. Add one, such as 'y = b*x + t', "
            "'y ~ x' or 'f =~ x1 + x2 + x3'."
        )
    _check_roles(parsed)
    _check_products(parsed)
    named = {word for formula in (*parsed.fitted, *parsed.comparisons) for word in formula.words}
    named |= parsed.labels | parsed.definitions.keys()
    _check_definitions(parsed, named)
    for formula in parsed.formulas:
        for label, span in formula.errors.items():
            _check_label(parsed, label, span)
    for directive in parsed.directives:
        for item in directive.items:
            _check_item(parsed, directive, item, named)
    conventions = parsed.listed("intercepts")
    for item in conventions:
        if item.text != conventions[0].text:
            raise Mistake("'intercepts:' has two different values. Keep one.", item.span)


def check_size(parsed: Parsed, groups: int) -> None:
    """Measures each expression as if every `:=` quantity in it were written out."""
    defined: dict[str, tuple[int, int]] = {}
    total = sum(2 + len(coefficient.term.right) for coefficient in parsed.coefficients)
    total += sum(len(directive.items) for directive in parsed.directives)
    using = (*parsed.fitted, *parsed.comparisons, *parsed.penalties)
    for formula in (*parsed.definitions.values(), *using):
        measures: dict[Expr, tuple[int, int]] = {}
        for node in nodes(*formula.sides):
            if node.kind == NAME:
                base = split_suffix(node.name)[0]
                measures[node] = defined.get(node.name) or defined.get(base, (0, 1))
                continue
            depth = max((measures[arg][0] + 1 for arg in node.args), default=0)
            if depth > limits.DEPTH:
                raise Mistake(
                    f"Operations are nested more than {limits.DEPTH} deep here, counting those of "
                    "':=' quantities. Simplify the expression.",
                    formula.span,
                )
            measures[node] = depth, 1 + sum(measures[arg][1] for arg in node.args)
        if isinstance(formula, Definition):
            defined[formula.name.text] = measures[formula.sides[0]]
        total += sum(measures[side][1] for side in formula.sides)
        if total > limits.SIZE:
            raise Mistake(
                f"With its ':=' quantities written out, the model has more than {limits.SIZE:,} "
                "names, numbers and operations. Simplify it.",
                formula.span,
            )
    if total * groups > limits.SIZE:
        raise ModelError(
            f"In {groups:,} groups the model has more than {limits.SIZE:,} names, numbers and "
            "operations. Use fewer groups or a smaller model."
        )


def _check_equations(parsed: Parsed) -> None:
    for equation in parsed.fitted:
        if equation.errors or has_statistic(*equation.sides):
            raise Mistake(
                "mean(), var(), cov() and error() cannot stand in a fitted equation ('='). Write "
                "'==' for a constraint, or ':=' for a quantity to report.",
                equation.span,
            )
        if equation.sides[0] is equation.sides[1] or not equation.words:
            raise Mistake("This equation has nothing to fit. Correct or remove it.", equation.span)
        if equation.outcome in parsed.declared:
            raise Mistake(
                f"The parameter '{equation.outcome}' stands alone on the left of a fitted "
                "equation. Write '==' for a constraint, or ':=' for a quantity to report.",
                equation.span,
            )


def _check_roles(parsed: Parsed) -> None:
    variables = {word.text for word in parsed.term_variables()} - parsed.labels
    used = {word for equation in parsed.fitted for word in equation.words}
    for coefficient in parsed.coefficients:
        term = coefficient.term
        if term.operator != "~~" and term.right:
            used.update(word.text for word in (term.left, *term.right))
        for setting in coefficient.settings:
            if setting.label in parsed.latents:
                raise Mistake(
                    f"'{setting.label}' is a latent, and before '*' it would be a label. Write a "
                    f"product as '{setting.label}:{term.right[0].text if term.right else 'Z'}', "
                    "or choose another label.",
                    term.span,
                )
    for name, span in parsed.latents.items():
        if name not in used:
            hint = did_you_mean(name, used - parsed.latents.keys())
            raise Mistake(f"The latent '{name}' is in no equation.{hint} Use or remove it.", span)
    for word in parsed.listed("parameters"):
        if word.text in parsed.latents or word.text in variables:
            raise Mistake(
                f"'{word.text}' is a variable of the model. Remove it from 'parameters:'.",
                word.span,
            )


def _check_products(parsed: Parsed) -> None:
    """R's `y ~ x + m + x*m` would give m's coefficient the label x, and fit no product."""
    regressions = [c for c in parsed.coefficients if c.term.operator == "~" and c.term.right]
    predictors = {(c.term.outcome, word.text) for c in regressions for word in c.term.right}
    for coefficient in regressions:
        term, label = coefficient.term, coefficient.settings[0].label
        other = term.right[0].text
        if (term.outcome, label) in predictors and label not in [word.text for word in term.right]:
            raise Mistake(
                f"'{label}' is a predictor here, and before '*' it would be a label. Write a "
                f"product as '{label}:{other}', or choose another label.",
                term.span,
            )


def _is_named(name: str, named: Collection[str]) -> bool:
    # Which of lavaan's own names exist depends on the groups.
    return name in named or split_suffix(name)[0] in named or is_lavaan_name(name)


def _check_definitions(parsed: Parsed, named: Collection[str]) -> None:
    for name, definition in parsed.definitions.items():
        if name in parsed.latents or name in parsed.labels or "~" in name:
            raise Mistake(
                f"'{name}' already names a latent or a parameter. Give the quantity another name, "
                "or write '==' for a constraint.",
                definition.name.span,
            )
        if not has_statistic(*definition.sides):
            for word, span in definition.words.items():
                if word not in parsed.latents and not _is_named(word, named):
                    raise Mistake(
                        f"'{word}' is not a parameter of the model.{did_you_mean(word, named)} "
                        "':=' can use parameters, and statistics such as mean(x).",
                        span,
                    )


def _check_label(parsed: Parsed, label: str, span: Span) -> None:
    if label not in parsed.equations:
        raise Mistake(
            f"No equation has the label '{label}'.{did_you_mean(label, parsed.equations)} "
            f"The labels are {listing(parsed.equations)}.",
            span,
        )


def _check_item(parsed: Parsed, directive: Directive, item: Word, named: Collection[str]) -> None:
    keyword, name = directive.keyword, item.text
    if item.is_error:
        if keyword != "uncorrelated":
            raise Mistake(f"'{keyword}:' takes names, not error().", item.span)
        _check_label(parsed, name, item.span)
    elif keyword in ("center", "normalize"):
        if not parsed.latents:
            raise Mistake("The model has no latents. Declare them with 'latent:'.", item.span)
        if name not in parsed.latents and not item.is_keyword("all"):
            raise Mistake(
                f"'{name}' is not a latent.{did_you_mean(name, parsed.latents)} '{keyword}:' "
                f"takes 'all' or some of {listing(parsed.latents)}.",
                item.span,
            )
    elif keyword == "intercepts":
        if name not in ("latents", "observed"):
            raise Mistake(
                "Write either 'intercepts: latents' (as lavaan's growth()) or "
                "'intercepts: observed' (as its sem(), the default).",
                item.span,
            )
        if not parsed.factors:
            raise Mistake("'intercepts:' needs a factor defined with '=~'. Remove it.", item.span)
    elif keyword in ("start", "equal"):
        others = [*KINDS] if keyword == "equal" else []
        is_other = name in parsed.latents or name in parsed.definitions
        if not item.is_keyword(*others) and (is_other or not _is_named(name, named)):
            others += [n for n in named if n not in parsed.latents and n not in parsed.definitions]
            raise Mistake(
                f"'{name}' is not a parameter of the model.{did_you_mean(name, sorted(others))} "
                f"Correct it, or remove it from '{keyword}:'.",
                item.span,
            )
