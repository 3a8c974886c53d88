"""The flags `--effect` and `--at`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_sem.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

    from pyomo_sem.fit import Fit


class Request(NamedTuple):
    # Pairs of an equation and a variable.
    slopes: list[tuple[str, str]]
    at: dict[str, list[float | str]]


class Effect(NamedTuple):
    equation: str
    x: str
    table: "pd.DataFrame"
    warnings: list[str]

    def record(self) -> dict[str, Any]:
        points = self.table.index.to_frame().to_dict("records")
        rows = [
            {"at": {name: value for name, value in point.items() if name != 0}, **row}
            for point, row in zip(points, self.table.to_dict("records"), strict=True)
        ]
        return {"equation": self.equation, "x": self.x, "table": rows, "warnings": self.warnings}


def _values(pair: str) -> tuple[str, list[float | str]]:
    """A word is the level of a text predictor."""
    from pyomo_sem.data.cells import readings

    name, _, listed = pair.partition("=")
    if not name.strip() or not all(words := [word.strip() for word in listed.split(",")]):
        raise ModelError(f"--at takes a variable and its values, as in Z=-1,0,1, not '{pair}'.")
    return name.strip(), [readings(word).get(".", word) for word in words]


def requested(given: Mapping[str, Any]) -> Request:
    """Read before the fit, so that a slip does not cost one."""
    request = Request([], {})
    for text in dict.fromkeys(given["effects"] or ()):
        equation, _, x = (part.strip() for part in text.partition("~"))
        if not equation or not x:
            raise ModelError(f"--effect takes an outcome and a predictor, as in Y~X, not '{text}'.")
        request.slopes.append((equation, x))
    for name, values in map(_values, given["at"] or ()):
        request.at.setdefault(name, []).extend(values)
    if request.at and not request.slopes:
        raise ModelError("--at says where to take a slope. Name the slope too, as in --effect Y~X.")
    return request


def effects(fit: "Fit", request: Request, level: float) -> Sequence[Effect]:
    """Each slope takes those values of `--at` whose variables are in its equation."""
    from pyomo_sem.language.structure import chosen_equation, predictor_names
    from pyomo_sem.report.effects import effect_table

    spec, found = fit._results.spec, []
    equations = [spec.groups[0].equations[chosen_equation(spec, y)] for y, _ in request.slopes]
    known = [set(predictor_names(spec, equation)) for equation in equations]
    for (equation, x), own in zip(request.slopes, known, strict=True):
        # A name that no equation has stays in, to be refused.
        elsewhere = set().union(*known) - own
        at = {name: values for name, values in request.at.items() if name not in elsewhere}
        table, notes = effect_table(fit._results, fit._inference, equation, x, at, None, level)
        found.append(Effect(equation, x, table, [n for n in notes if n not in fit.table_notes]))
    return found
