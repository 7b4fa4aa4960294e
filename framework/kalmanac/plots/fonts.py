"""Draw names in any script for which a font is installed."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cache
from typing import TYPE_CHECKING, Any

from kalmanac.base import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.ft2font import FT2Font
    from matplotlib.text import Text


def draw_with_fonts(figure: "Figure", renderer: Any) -> None:
    """`Figure.draw`, once each text has further fonts for the characters that its own font lacks."""
    from matplotlib.text import Text

    lacking = [character for text in figure.findobj(Text) for character in _add_fonts(text)]
    with ExitStack() as stack:
        if lacking:
            warn(f"No installed font can draw {lacking[0]!r}, so figures show boxes. Install the Noto fonts.")
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "Glyph .* missing")  # Matplotlib's own, one for each character
        type(figure).draw(figure, renderer)


def _add_fonts(text: "Text") -> list[str]:
    """Returns the characters that no font has."""
    from matplotlib import font_manager

    if text.get_text().isascii():
        return []
    own = _characters_of(str(font_manager.findfont(text.get_fontproperties())))
    foreign = [each for each in text.get_text() if each.isprintable() and ord(each) not in own]
    families = [_family_with(character) for character in foreign]
    text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, families)])))
    return [character for character, family in zip(foreign, families, strict=True) if family is None]


_chosen: list[tuple[str, str]] = []  # (file, family) of the fonts that have served so far


@cache
def _family_with(character: str) -> str | None:
    """A font that has served before comes first, so that a name keeps to one design."""
    from matplotlib import font_manager

    for file, family in _chosen:
        if ord(character) in _characters_of(file):
            return family
    for file, font in _installed():
        if font.get_char_index(ord(character)):
            font_manager.fontManager.addfont(file)  # Matplotlib's own list dates from its first use
            _chosen.append((file, font.family_name))
            return font.family_name
    return None


@cache
def _characters_of(file: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    return frozenset(FT2Font(file).get_charmap())


def _installed() -> Iterator[tuple[str, "FT2Font"]]:
    """The system's outline fonts, plain sans-serif ones first."""
    from matplotlib import font_manager
    from matplotlib.ft2font import FT2Font

    def preference(file: str) -> tuple[bool, bool, int, str]:
        name = os.path.basename(file).lower()
        return "sans" not in name, "regular" not in name, len(name), name

    for file in sorted(font_manager.findSystemFonts(), key=preference):
        with suppress(OSError, RuntimeError):
            if (font := FT2Font(file)).scalable and not font.family_name.lower().startswith((".", "last")):
                yield file, font
