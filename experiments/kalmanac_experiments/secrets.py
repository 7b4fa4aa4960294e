"""Keep credentials in URIs out of everything that is printed, saved or logged."""

import re
from typing import Any

# Greedy up to the last "@", because people paste passwords that hold "@" or "/" unescaped.
_USER_INFO = re.compile(r"(?<=://)(?:[^\s/:@]*:\S*|[^\s/]+)@")
# Where the text is one URI and no more, a password may hold spaces too, and the scheme may be forgotten.
_LONE_USER_INFO = re.compile(r"^(\w[\w+.-]*://(?!/)|(?=[^\s/:@]+:[^\s/@]+@)).*@")
_SECRET_OPTION = re.compile(r"(?i)([?&;][\w.-]*(?:pass|pwd|secret|token|key|sig|auth)[\w.-]*=)[^\s&;'\"]+")


def redact(text: str) -> str:
    """`text` with the user, password and tokens of every URI in it masked."""
    if "@" not in text and "=" not in text:
        return text
    text = _USER_INFO.sub("***@", _LONE_USER_INFO.sub(r"\1***@", text))
    return _SECRET_OPTION.sub(r"\1***", text)


def redact_values(value: Any) -> Any:
    """A copy of nested dicts and lists with every string redacted."""
    if isinstance(value, dict):
        return {key: redact_values(item) for key, item in value.items()}
    if isinstance(value, list):
        return [redact_values(item) for item in value]
    return redact(value) if isinstance(value, str) else value
