"""The units that a spec may write, their dimensions, and their sizes in a model's unit of time."""

from __future__ import annotations

from collections import Counter
from fractions import Fraction
from typing import NamedTuple

_DAY = 86_400
_YEAR = _DAY * 1461 // 4
# The length of each unit of time. A year is 365.25 days, and a month is a twelfth of that.
SECONDS = {"second": 1, "minute": 60, "hour": 3_600, "day": _DAY, "week": 7 * _DAY, "month": _YEAR // 12, "year": _YEAR}
PERSON = "person"
# The units that other spellings mean, for hints.
ABBREVIATIONS = {
    **dict.fromkeys(("sec", "secs"), "second"),
    **dict.fromkeys(("mins",), "minute"),
    **dict.fromkeys(("h", "hr", "hrs"), "hour"),
    **dict.fromkeys(("d", "dy"), "day"),
    **dict.fromkeys(("wk", "wks"), "week"),
    **dict.fromkeys(("mo", "mos", "mth", "mths"), "month"),
    **dict.fromkeys(("y", "yr", "yrs", "annum"), "year"),
}
_PEOPLE = (PERSON, "people", "persons", "individual", "individuals")
UNIT_WORDS = frozenset({*SECONDS, *(f"{name}s" for name in SECONDS), *_PEOPLE})


def singular(time_unit: str | None) -> str:
    """Return the word of a `time` line as `SECONDS` spells it, such as `day` for `Days`."""
    word = (time_unit or "").lower()
    return word.removesuffix("s") or word


def base_unit(word: str, time_unit: str | None) -> str | None:
    """Return the singular of the unit that `word` names, or None if it names none.

    A model may have a unit of time of its own, such as `generation`, which is then a unit too.
    """
    if word in _PEOPLE:
        return PERSON
    own = singular(time_unit)
    return singular(word) if word in UNIT_WORDS or (own and word in (own, f"{own}s", time_unit)) else None


class Dimension(NamedTuple):
    """The powers of time and of people in a quantity."""

    time: int = 0
    people: int = 0


class Unit(NamedTuple):
    """A product of powers of units, which have their singular names.

    `scale` turns a number in this unit into one in the model's unit of time.
    """

    powers: tuple[tuple[str, int], ...] = ()
    scale: Fraction = Fraction(1)

    @property
    def dimension(self) -> Dimension:
        people = dict(self.powers).get(PERSON, 0)
        return Dimension(sum(power for _, power in self.powers) - people, people)

    def times(self, other: Unit, power: int = 1) -> Unit:
        """Return this unit multiplied by `other` to the given power."""
        powers = Counter(dict(self.powers))
        powers.update({name: power * own for name, own in other.powers})
        return Unit(tuple(pair for pair in powers.items() if pair[1]), self.scale * other.scale**power)

    def text(self, *, plural: bool = True) -> str:
        """Return the unit as a spec writes it after a number, such as `people per day`."""
        above = [name for name, power in self.powers for _ in range(power)]
        if above and plural:
            above[-1] = "people" if above[-1] == PERSON else f"{above[-1]}s"
        return " ".join([*above, *(f"per {name}" for name, power in self.powers for _ in range(-power))])


def model_unit(dimension: Dimension, time_unit: str | None) -> Unit:
    """Return the unit in which a model holds its values of this dimension."""
    powers = (PERSON, dimension.people), (singular(time_unit) or "time unit", dimension.time)
    return Unit(tuple(pair for pair in powers if pair[1]))
