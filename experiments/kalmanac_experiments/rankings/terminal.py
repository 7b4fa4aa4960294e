"""Rankings as text. Where the terminal is narrow, a name breaks between its settings, and never inside one."""

import re
import textwrap
from collections.abc import Iterator

from rich.cells import cell_len

from kalmanac_experiments import console
from kalmanac_experiments.rankings.ordering import Entry, Ranking, in_brief, remarks_on

_GAP = "  "
_BETWEEN_SETTINGS = re.compile(r"(?<=[,:]) (?=[\w.]+=)")


def show_rankings(rankings: list[Ranking], most: int, where: str) -> None:
    """Print the first `most` runs of each ranking, and say `where` the others are."""
    shown = in_brief(rankings)
    for ranking in shown:
        console.show(ranking.title, "bold")
        for line, style in _lines(ranking, ranking.entries[:most], console.width()):
            console.show(line, style)
        if rest := ranking.entries[most:]:
            flagged = sum(entry.needs_care for entry in rest)
            among = f", {flagged:,} of them with a boundary, a warning or a failure" if flagged else ""
            console.show(f"... and {len(rest):,} more{among}; {where}.")
        console.show()
    for remark in remarks_on(rankings):
        console.show(textwrap.fill(remark, console.width(), break_long_words=False, break_on_hyphens=False))


def _lines(ranking: Ranking, entries: list[Entry], width: int) -> Iterator[tuple[str, str]]:
    """Each line of a table, with its style."""
    rows = [ranking.headings, *map(ranking.cells, entries)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    heading, *scores = ("".join(_GAP + cell for cell in map(str.rjust, row, widths)) for row in rows)
    margin = max((len(f"{entry.rank}{_GAP}") for entry in entries if entry.rank), default=0)
    longest = max((cell_len(ranking.name(entry)) for entry in entries), default=0)
    room = max(len("run"), min(longest, width - margin - len(heading)))
    beside = width - margin - room - len(heading) - len(_GAP)  # what is left for the status

    yield f"{'':{margin}}{'run':{room}}{heading}{_GAP + 'status' if beside >= len('converged') else ''}", "bold"
    for entry, numbers in zip(entries, scores, strict=True):
        style = "red" if entry.state == "failed" else "green" if entry.rank == 1 else ""
        lines = _broken(ranking.name(entry), room)
        lines[-1] += " " * (room - cell_len(lines[-1])) + numbers
        remarks = [entry.remark, *entry.warnings]
        if cell_len(remarks[0]) <= beside:
            lines[-1] += _GAP + remarks.pop(0)
        elif remarks[0] == "converged":
            del remarks[0]
        for number, line in enumerate(lines):
            place = f"{entry.rank}{_GAP}" if entry.rank and not number else ""
            yield f"{place:>{margin}}{line}".rstrip(), style
        indent = " " * margin + _GAP
        for remark in remarks:
            text = textwrap.fill(
                remark, width, initial_indent=indent, subsequent_indent=indent + _GAP, break_on_hyphens=False
            )
            yield text, "red" if entry.state == "failed" else "yellow"


def _broken(name: str, room: int) -> list[str]:
    """The lines of a name, of which the last leaves room for the scores. A longer setting has a line to itself."""
    lines: list[str] = []
    for setting in _BETWEEN_SETTINGS.split(name):
        if lines and cell_len(f"{lines[-1]} {setting}") <= room:
            lines[-1] += f" {setting}"
        else:
            lines.append(setting)
    return lines if cell_len(lines[-1]) <= room else [*lines, ""]
