"""Names in other scripts are drawn with a font that has them. The font is made here, so none need be installed."""

import io
import warnings

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

import kalmanac as km
from kalmanac.plots import canvas


def write_font(file, character):
    """Its one glyph is a filled square."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    for corner in ((0, 900), (900, 900), (900, 0)):
        pen.lineTo(corner)
    pen.closePath()
    builder = FontBuilder(1000, isTTF=True)
    builder.setupGlyphOrder([".notdef", "square"])
    builder.setupCharacterMap({ord(character): "square"})
    builder.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "square": pen.glyph()})
    builder.setupHorizontalMetrics({".notdef": (1000, 0), "square": (1000, 0)})
    builder.setupHorizontalHeader(ascent=900, descent=-100)
    builder.setupNameTable({"familyName": "Squares", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(file)


def ink(name):
    figure, _ = canvas.panels([name], "")
    figure.savefig(pixels := io.BytesIO(), format="raw")
    return int((np.frombuffer(pixels.getvalue(), np.uint8)[::4] < 50).sum())


def test_an_installed_font_fills_in(tmp_path, monkeypatch):
    write_font(file := str(tmp_path / "squares.ttf"), "\U00020001")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [file])
    with warnings.catch_warnings(action="error"):
        assert ink("a" + "\U00020001" * 3) - ink("a") > 3 * 11**2  # three squares of 0.9 times 10 points


def test_without_one_there_is_a_single_warning(monkeypatch):
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    with pytest.warns(km.KalmanacWarning, match="No installed font") as caught:
        ink("\U00030002\U00030003")
    assert len({str(each.message) for each in caught}) == 1
