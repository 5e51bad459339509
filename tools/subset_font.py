"""Make the maths font that HTML pages embed. The one argument is the path of `latinmodern-math.otf`."""

import sys
from pathlib import Path

from fontTools import subset

NAME = "compartc Math"
TARGET = Path(__file__).parents[1] / "compartc" / "_document" / "font" / "compartc-math.woff2"
# Browsers take a one-letter name from Unicode's mathematical italics, in which h has a place of its own.
ITALICS = [*range(0x1D434, 0x1D468), 0x210E, *range(0x1D6E2, 0x1D71C)]
UPRIGHT = [*range(0x20, 0x7F), *range(0x391, 0x3CA), *map(ord, "\u00a0ϵϑϕ−×⋅≤≥≠∞∑√⌊⌋⌈⌉∈∧∨¬→′")]

options = subset.Options(flavor="woff2", layout_features=["ssty"], hinting=False, desubroutinize=True)
options.name_IDs = [0, 1, 2, 4, 6]
font = subset.load_font(sys.argv[1], options)
subsetter = subset.Subsetter(options)
subsetter.populate(unicodes=ITALICS + UPRIGHT)
subsetter.subset(font)
# The licence asks that a derived font has another name.
for record in font["name"].names:
    if record.nameID in (1, 4, 6):
        record.string = NAME.replace(" ", "") if record.nameID == 6 else NAME
font["CFF "].cff.fontNames = [NAME.replace(" ", "")]
subset.save_font(font, TARGET, options)
