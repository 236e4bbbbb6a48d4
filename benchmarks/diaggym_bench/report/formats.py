"""Write a table as text, HTML, Markdown or LaTeX. In each, a user's name stays text."""

import html
import re
from collections.abc import Iterable, Sequence

from diaggym.toolkit import printable
from diaggym_bench.report.tables import Table

# pdfLaTeX stops at Greek letters and most signs, as in "TD(λ)", unless they are mathematics.
_LATEX_MATH = {
    **{"α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "ε": "varepsilon", "ζ": "zeta"},
    **{"η": "eta", "θ": "theta", "ι": "iota", "κ": "kappa", "λ": "lambda", "μ": "mu", "ν": "nu"},
    **{"ξ": "xi", "π": "pi", "ρ": "rho", "σ": "sigma", "τ": "tau", "υ": "upsilon", "χ": "chi"},
    **{"φ": "varphi", "ψ": "psi", "ω": "omega", "ϵ": "epsilon", "ϕ": "phi", "Γ": "Gamma"},
    **{"Δ": "Delta", "Θ": "Theta", "Λ": "Lambda", "Ξ": "Xi", "Π": "Pi", "Σ": "Sigma"},
    **{"Υ": "Upsilon", "Φ": "Phi", "Ψ": "Psi", "Ω": "Omega"},
    **{"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty"},
}
_LATEX_COMMANDS = {
    **{character: f"$\\{name}$" for character, name in _LATEX_MATH.items()},
    "−": "$-$",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\`{}",
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # These would be read as part of the `\\` before them, or joined into a dash.
    **{character: f"{{{character}}}" for character in "[]*"},
    "-": "-{}",
}


def as_text(table: Table) -> str:
    rows = [[printable(cell) for cell in row] for row in (table.headers, *table.rows) if row]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = ["<" if column < table.text_columns else ">" for column in range(len(widths))]
    specs = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
    lines = ["  ".join(map(format, row, specs)).rstrip() for row in rows]
    return "\n".join([printable(table.title), *lines, *table.notes])


def as_html(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        sides = ["left" if i < table.text_columns else "right" for i in range(len(cells))]
        parts = (
            f'<{tag} style="text-align:{side}">{_html(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(row("td", cells) for cells in table.rows)
    notes = "".join(f"<p>{_html(line)}</p>" for line in table.notes)
    # The classes keep a notebook from reading dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{_html(table.title)}</p><table><thead>'
        f"{row('th', table.headers)}</thead><tbody>{body}</tbody></table>{notes}</div>"
    )


def as_markdown(table: Table) -> str:
    rows = [
        [markdown_text(cell) if i < table.text_columns else cell for i, cell in enumerate(row)]
        for row in table.rows
    ]
    grid = markdown_grid(table.headers, rows, table.text_columns).rstrip()
    return "\n\n".join(
        [f"**{markdown_text(table.title)}**", grid, *map(markdown_text, table.notes)]
    )


def markdown_grid(
    headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1
) -> str:
    """A table of cells that are Markdown already."""
    rule = ["---" if column < text_columns else "--:" for column in range(len(headers))]
    return "".join(f"| {' | '.join(row)} |\n" for row in (headers, rule, *rows))


def markdown_text(text: str) -> str:
    """With a backslash before all that could be markup, or turn into a link or an emoji."""
    marks = r"[\\`*_\[\]<>|~$&#!@]|:(?=\S)|(?<=www)\."
    return re.sub(marks, r"\\\g<0>", printable(text).strip(), flags=re.I)


def as_latex(table: Table) -> str:
    """A `tabular` that needs no package, between paragraphs for its title and its notes."""

    def cell(column: int, text: str) -> str:
        if column < table.text_columns:
            return latex_text(text)
        return re.sub(r"(?<!e)-(?=\d)", "$-$", text).replace("%", r"\%")

    columns = "l" * table.text_columns + "r" * (len(table.headers) - table.text_columns)
    lines = [
        f"\\begin{{tabular}}{{{columns}}}",
        r"\hline",
        " & ".join(map(latex_text, table.headers)) + r" \\",
        r"\hline",
        *(" & ".join(cell(*each) for each in enumerate(row)) + r" \\" for row in table.rows),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n\n".join([latex_text(table.title), "\n".join(lines), *map(latex_text, table.notes)])


def latex_text(text: str) -> str:
    return printable(text).translate(str.maketrans(_LATEX_COMMANDS))


def _html(text: str) -> str:
    return html.escape(printable(text))
