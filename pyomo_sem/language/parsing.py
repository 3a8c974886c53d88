"""Text to `Parsed`: gathers the statements and labels the equations."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter

from pyomo_sem.errors import ModelError, listing
from pyomo_sem.language import limits
from pyomo_sem.language.checks import check
from pyomo_sem.language.coefficients import coefficients_of
from pyomo_sem.language.names import split_suffix
from pyomo_sem.language.source import Mistake, Span, clean, pointing_into
from pyomo_sem.language.splines import written_out
from pyomo_sem.language.statements import (
    PHANTOM,
    AnyStatement,
    Definition,
    Directive,
    Fitted,
    Parsed,
    StatedComparison,
    StatedPenalty,
    StatedTerm,
)


def parse(text: str, source: str = "") -> Parsed:
    """Reads a model and checks all that needs no data. `source` names its file in errors."""
    if not isinstance(text, str):
        raise ModelError(
            f"A model is given as text, not as {type(text).__name__}. "
            "Read a model file with Model.from_file(path)."
        )
    if len(text) > limits.CHARACTERS:
        raise ModelError(
            f"The model has {len(text):,} characters, and the limit is {limits.CHARACTERS:,}. "
            "Shorten it."
        )
    return _parse(text, source)


@lru_cache(maxsize=32)
def _parse(text: str, source: str) -> Parsed:
    # Imported here so that commands without a model do not load Lark.
    from pyomo_sem.language.syntax import read_statements

    with pointing_into(text, source):
        statements = read_statements(clean(text))
        latents = _latents(statements)
        terms = [statement for statement in statements if isinstance(statement, StatedTerm)]
        parsed = Parsed(
            text,
            source,
            equations=_labelled(_equations(statements, latents)),
            modifiable=coefficients_of(terms),
            definitions=_ordered([s for s in statements if isinstance(s, Definition)]),
            comparisons=tuple(s for s in statements if isinstance(s, StatedComparison)),
            directives=tuple(s for s in statements if isinstance(s, Directive)),
            latents=latents,
            penalties=tuple(s for s in statements if isinstance(s, StatedPenalty)),
        )
        check(parsed)
    return parsed


def _latents(statements: Sequence[AnyStatement]) -> dict[str, Span]:
    latents: dict[str, Span] = {}
    for statement in statements:
        if isinstance(statement, Directive) and statement.keyword in ("latent", PHANTOM):
            for word in statement.items:
                latents.setdefault(word.text, word.span)
        elif isinstance(statement, StatedTerm) and statement.operator == "=~":
            latents.setdefault(statement.left.text, statement.left.span)
    return latents


def _equations(
    statements: Sequence[AnyStatement], latents: dict[str, Span]
) -> list[Fitted | StatedTerm]:
    """The written equations, and the first term of each variable that lavaan's syntax explains."""
    written = {s.outcome: s for s in statements if isinstance(s, Fitted) and not s.label}
    equations: dict[int | str, Fitted | StatedTerm] = {}
    for position, statement in enumerate(statements):
        if isinstance(statement, Fitted):
            equations[position] = statement
        elif isinstance(statement, StatedTerm) and statement.operator in ("~", "=~"):
            if statement.outcome in written:
                raise Mistake(
                    f"'{statement.outcome}' is explained both here and by an equation with '='. "
                    "Move this term into that equation, or give that equation a label to fit both.",
                    statement.span,
                )
            if statement.right or statement.outcome not in latents:
                equations.setdefault(statement.outcome, statement)
    return list(equations.values())


def _labelled(equations: Sequence[Fitted | StatedTerm]) -> dict[str, Fitted | str]:
    uses = Counter(equation.outcome for equation in equations)
    labelled: dict[str, Fitted | str] = {}
    for position, equation in enumerate(equations, start=1):
        span = equation.span
        if isinstance(equation, StatedTerm):
            label = equation.outcome
        elif equation.label:
            label, span = equation.label.text, equation.label.span
        elif equation.outcome and uses[equation.outcome] == 1:
            label = equation.outcome
        else:
            label = f"eq{position}"
        if label in labelled:
            raise Mistake(f"Two equations have the label '{label}'. Give one another label.", span)
        labelled[label] = equation.outcome if isinstance(equation, StatedTerm) else equation
    return {label: written_out(label, equation) for label, equation in labelled.items()}


def _ordered(definitions: Sequence[Definition]) -> dict[str, Definition]:
    by_name: dict[str, Definition] = {}
    for definition in definitions:
        name = definition.name
        if by_name.setdefault(name.text, definition) is not definition:
            raise Mistake(f"'{name.text}' is defined twice. Rename or remove one.", name.span)
    uses = {
        name: [word if word in by_name else split_suffix(word)[0] for word in definition.words]
        for name, definition in by_name.items()
    }
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as cycle:
        circle = cycle.args[1]
        raise Mistake(
            f"'{circle[0]}' is defined in terms of itself (through {listing(circle[1:])}). "
            "Use '==' for a constraint.",
            by_name[circle[0]].name.span,
        ) from None
    return {name: by_name[name] for name in order if name in by_name}
