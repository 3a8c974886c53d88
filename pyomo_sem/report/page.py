"""The fit as HTML: the report's page, and the tables that a notebook shows."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from pyomo_sem.data.options import DataOptions
from pyomo_sem.data.writing import PathName, atomic_output, check_page_output
from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.language.printing import format_spec
from pyomo_sem.report.estimates import bootstrap_intervals, estimates
from pyomo_sem.report.facts import facts, flaw
from pyomo_sem.report.grid import number
from pyomo_sem.report.recipe import fit_call, versions
from pyomo_sem.report.tables import measures, tables
from pyomo_sem.resampling.bootstrap import Bootstrap


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("pyomo_sem.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment


def _render(template: str, results: Results, **values: Any) -> str:
    return (
        _templates()
        .get_template(template)
        .render(
            method=results.presentation.method,
            flaw=flaw(results),
            facts=facts(results),
            **values,
        )
    )


def notebook_html(results: Results, inference: Inference) -> str:
    shown = {"estimates": estimates(results, inference), "measures": measures(results)}
    return _render("notebook.html", results, warnings=results.warnings, **shown)


def write_report(
    path: PathName,
    results: Results,
    inference: Inference,
    model_text: str,
    reading: DataOptions,
    bootstrap: Bootstrap | None,
) -> None:
    from pyomo_sem.report.gallery import gallery

    check_page_output(path, reading.inputs)
    shown = tables(results, inference)
    if bootstrap is not None:
        shown.insert(1, bootstrap_intervals(results, inference, bootstrap))
    with atomic_output(path, reading.inputs) as temporary:
        page = _render(
            "report.html",
            results,
            warnings=[*results.warnings, *(bootstrap.warnings if bootstrap else ())],
            written=model_text.strip("\n"),
            read=format_spec(results.spec).strip("\n"),
            tables=shown,
            sections=gallery(results, inference),
            edited=results.edited,
            files=reading.input_names,
            call=fit_call(results, reading),
            versions=versions(results.options),
        )
        temporary.write_bytes(page.encode("utf-8", "replace"))
