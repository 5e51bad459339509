"""The specs in tests/bad, each of which is named after the code that it must give."""

import re
from pathlib import Path

FOLDER = Path(__file__).parent / "bad"
BAD = sorted(path for path in FOLDER.iterdir() if re.fullmatch(r"[EW]\d{3}-.*(cmp|xml)", path.name))
