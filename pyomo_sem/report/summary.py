"""A fit as plain text in 80 columns."""

import textwrap

from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.report.facts import facts
from pyomo_sem.report.grid import Table, number
from pyomo_sem.report.tables import tables

_WIDTH = 80
_TIE = "\N{NO-BREAK SPACE}"


def _paragraph(text: str, first: str = "", rest: str = "") -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=first, subsequent_indent=rest or first, break_on_hyphens=False
    )


def _fact_lines(name: str, fact: str) -> list[str]:
    """A line ends between the items of a list if it can, so that a name with spaces stays whole."""
    items = (i.replace(" ", _TIE) if len(i) < _WIDTH - 14 else i for i in fact.split(", "))
    lines = _paragraph(", ".join(items), f"{name:<12}", " " * 12)
    return [line.replace(_TIE, " ") for line in lines]


def table_lines(table: Table) -> list[str]:
    """A name too long for its column gets its own line."""
    cells = [[table.title, *table.header]]
    cells += [[f"  {name}", *map(number, rest)] if rest else [name] for name, *rest in table.rows]
    widths = [max(len(row[k]) for row in cells if row[1:]) + 1 for k in range(len(cells[0]))]
    spare = _WIDTH - sum(widths)
    widths[1:] = [width + (spare >= len(table.header)) for width in widths[1:]]
    room = min(widths[0], _WIDTH - sum(widths[1:]))
    lines = [""] if table.rows else ["", table.title]
    for name, *rest in cells if table.rows else ():
        if not rest:
            lines += _paragraph(f"{name}:", " ")
            continue
        if len(name) > room:
            lines += _paragraph(name.strip(), "  ", "    ")
            name = ""
        filled = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        lines.append((name.ljust(room) + "".join(filled)).rstrip())
    return lines + [line for note in table.notes for line in ("", *_paragraph(note, "  "))]


def summary_text(results: Results, inference: Inference, level: float = 0.95) -> str:
    lines = [*_paragraph(results.presentation.method), ""]
    for name, fact in facts(results).items():
        lines += _fact_lines(name, fact)
    if results.warnings:
        lines += ["", "Warnings"]
    for warning in results.warnings:
        lines += _paragraph(warning, "  ! ", "    ")
    for table in tables(results, inference, level):
        lines += table_lines(table)
    return "\n".join(lines)
