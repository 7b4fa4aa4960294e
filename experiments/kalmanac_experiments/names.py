"""Make names from users' files safe as file names and as MLflow keys."""

import re
from collections.abc import Callable, Iterable


def file_name(text: str, limit: int = 50) -> str:
    """A single, visible path component that is legal on every system."""
    return re.sub(r"[\W_]+", "_", text).strip("_")[:limit] or "unnamed"


def mlflow_key(text: str) -> str:
    """A key that MLflow takes: `Q.(north,south)` becomes `Q.north.south`."""
    return re.sub(r"[^\w-]+", ".", text).strip(".")[:200] or "unnamed"


def distinct(names: Iterable[str], clean: Callable[[str], str]) -> dict[str, str]:
    """Map each name to its clean form, numbering those that would clash, in any letter case."""
    cleaned: dict[str, str] = {}
    taken: set[str] = set()
    for name in names:
        candidate, number = clean(name), 1
        while candidate.casefold() in taken:
            number += 1
            candidate = f"{clean(name)}_{number}"
        taken.add(candidate.casefold())
        cleaned[name] = candidate
    return cleaned
