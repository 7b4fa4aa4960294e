"""What the command shows. Results go to standard output; progress and warnings to standard error."""

import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.segment import Segments
from rich.text import Text

from kalmanac_experiments.secrets import redact

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# In a pipe or a log there is no edge to fit, so tables get room for all their digits.
_results = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200)
_messages = Console(markup=False, emoji=False, highlight=False, stderr=True)


def plain(text: str, style: str = "") -> Text:
    """Text that shows as written: no markup, terminal escapes or credentials."""
    return Text(_printable(redact(text)), style=style)


def _printable(text: str) -> str:
    return _CONTROL.sub("\N{REPLACEMENT CHARACTER}", text)


def show(content: str | RenderableType = "") -> None:
    """Print a result."""
    if isinstance(content, str):
        _results.print(plain(content), soft_wrap=True)
    else:
        parts = _results.render(content)
        _results.print(Segments(part._replace(text=_printable(part.text)) for part in parts))


def show_facts(facts: Mapping[str, str | Path | None]) -> None:
    """Print a line for each fact that there is."""
    for name, value in facts.items():
        if value is not None:
            show(f"{name:<16}{short_path(value) if isinstance(value, Path) else value}")


def note(text: str, style: str = "dim") -> None:
    """Print a remark on how things are going."""
    _messages.print(plain(text, style), soft_wrap=True)


def warn(text: str) -> None:
    """Print something that the user should act on or bear in mind."""
    note(f"Warning: {text}", "yellow")


def say_compiling() -> None:
    """Explain the pause of a first run."""
    note("Compiling the kernels for this machine. This happens once, and takes about a minute.", "cyan")


def short_path(path: Path) -> str:
    """`path` from the working folder, if it lies below it."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


@contextmanager
def progress(title: str) -> Iterator[Callable[..., None]]:
    """Show a live line on a terminal. Yields `update(detail, done=None, total=None)`."""
    note(f"{title} ...")
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(20)
    line = Progress(
        *columns,
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=_messages,
        transient=True,
        redirect_stdout=False,
        disable=not _messages.is_terminal,
    )
    task = line.add_task(title, total=None)

    def update(detail: str, done: int | None = None, total: int | None = None) -> None:
        line.update(task, description=detail, completed=done, total=total)

    with line:
        yield update
