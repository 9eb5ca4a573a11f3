"""What ``check`` returns."""

import html
import textwrap
from dataclasses import dataclass, field

from .data.storing import Stored

# A printed report is so wide. It shows so many findings in full, in at most so many lines each.
WIDTH, FINDINGS, LINES = 100, 4, 6


@dataclass(frozen=True)
class Finding:
    """Something that may be wrong with a model: what was seen, and what to try.

    ``names`` are those of the entries, conditions or constraints, worst first.
    """

    kind: str
    names: list[str]
    message: str


@dataclass(repr=False, eq=False)
class Report(Stored):
    """The ``findings``, worst first. ``monotone`` is True if proved, False if disproved, or None.

    >>> x = cp.Variable(2, name="x", value=[1, 1])
    >>> report = vi.Problem({x: x - [1, 3]}).check()
    >>> report.monotone, report.findings[0].kind, report.findings[0].names
    (True, 'residual', ['x[1]'])
    """

    findings: list[Finding]
    monotone: bool | None
    _monotonicity: str = ""
    _notes: list[str] = field(default_factory=list)

    def _table(self, most: int) -> list[tuple[str, str]]:
        rows = [(finding.kind, finding.message) for finding in self.findings[:most]]
        if rest := self.findings[most:]:
            rows.append(("and also", ", ".join(finding.kind for finding in rest)))
        if not self.findings:
            rows.append(("findings", "None."))
        if self._monotonicity:
            rows.append(("monotone", self._monotonicity))
        if self._notes:
            rows.append(("note", " ".join(self._notes)))
        return rows

    def __repr__(self) -> str:
        rows = self._table(FINDINGS)
        margin = max(len(label) for label, _ in rows)
        paragraphs = (
            textwrap.fill(
                text,
                WIDTH,
                initial_indent=f"{label:>{margin}}: ",
                subsequent_indent=" " * (margin + 2),
                max_lines=LINES,
                break_on_hyphens=False,
            )
            for label, text in rows
        )
        return "\n".join(paragraphs)

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{label}</th><td style="text-align: left">{html.escape(text)}</td></tr>'
            for label, text in self._table(len(self.findings))
        )
        return f"<table>{rows}</table>"
