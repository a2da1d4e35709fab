"""How a sensor's channels make up, north and east: from azimuth and dip, or else from letters."""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import combinations

import numpy as np

from mpiapp.base.arrays import Floats

Direction = tuple[float, float]
"""Azimuth from north and dip from the horizontal, down positive, in degrees."""
Stated = tuple[str, float | None, float | None]
"""A channel's last letter, and the azimuth and dip of its metadata."""

_UP, _NORTH, _EAST = (0.0, -90.0), (0.0, 0.0), (90.0, 0.0)
_BY_LETTER = {
    **dict.fromkeys("ZU3", _UP),
    **dict.fromkeys("N1Y", _NORTH),
    **dict.fromkeys("E2X", _EAST),
}
_PREFERENCE = "ZNE123UVWXY"
_EXACT_DEG, _NEAR_DEG = 1.0, 10.0
_LEAST_VOLUME = 0.5


@dataclass(frozen=True)
class Recipe:
    """One component of the ground as a sum over channels, which are known by their last letter."""

    component: int
    weights: tuple[tuple[str, float], ...]
    divisor: float = 1.0

    def apply(self, traces: dict[str, Floats]) -> Floats:
        """Return the component's samples."""
        terms = [traces[k] if weight == 1 else traces[k] * weight for k, weight in self.weights]
        total = sum(terms[1:], terms[0])
        return total if self.divisor == 1 else total / self.divisor


@dataclass
class Plan:
    """Recipes, the best first; a later one fills in what the earlier leave."""

    recipes: list[Recipe] = field(default_factory=list)
    components: dict[str, int] = field(default_factory=dict)
    """For each channel that is used, the component that it is listed under."""
    remarks: list[tuple[str, str]] = field(default_factory=list)
    """A letter, and what was assumed for it or why it is not used."""


@lru_cache(maxsize=4096)
def plan(channels: tuple[Stated, ...]) -> Plan:
    """Return the use of the channels that one sensor has at one time."""
    made = Plan()
    ordered = sorted(channels, key=lambda channel: _PREFERENCE.find(channel[0]) % 99)
    directions, guessed = _directions(ordered, made)
    _add_triple({k: d for k, d in directions.items() if k not in guessed}, made)
    for letter, (_, dip) in directions.items():
        if abs(dip) >= 90 - _NEAR_DEG:
            _add(made, letter, Recipe(0, ((letter, -float(np.sign(dip))),)))
    level = {k: azimuth for k, (azimuth, dip) in directions.items() if abs(dip) <= _NEAR_DEG}
    while pair := next((p for p in combinations(level, 2) if _is_pair(p, level, guessed)), None):
        _add_pair({letter: level.pop(letter) for letter in pair}, made)
    for letter, azimuth in level.items():
        if _off_axis_deg(azimuth) <= _NEAR_DEG:
            _add(made, letter, _as_it_is(letter, azimuth))
            if _off_axis_deg(azimuth) >= _EXACT_DEG:
                made.remarks.append((letter, "no partner to rotate with, so used as it points"))
    made.remarks += [
        (letter, "skipped, oblique and without the partners to rotate it with")
        for letter in directions
        if letter not in made.components
    ]
    return made


def _directions(channels: list[Stated], made: Plan) -> tuple[dict[str, Direction], set[str]]:
    """Return the directions, and the letters whose azimuth is only their name."""
    letters = "".join(letter for letter, _, _ in channels)
    named = dict(_BY_LETTER)
    if "3" in letters and ("Z" in letters or "1" not in letters) and "2" in letters:
        named |= {"2": _NORTH, "3": _EAST} if "1" not in letters else {}
    if set(letters) & set("VW"):
        del named["U"]
    stated: dict[str, Direction] = {}
    for letter, azimuth, dip in channels:
        dip = named[letter][1] if dip is None and letter in named else dip
        dip = 0.0 if dip is None and letter in "RT" else dip
        if dip is not None and (azimuth is not None or abs(dip) >= 90 - _NEAR_DEG):
            stated[letter] = (azimuth or 0.0, dip)
    unstated = {k for k, azimuth, dip in channels if azimuth is None and dip is None}
    if _contradict({k: d for k, d in stated.items() if k not in unstated}):
        made.remarks += [
            (letter, "azimuths and dips contradict each other, so taken by their letters")
            for letter in stated
        ]
        stated, unstated = {}, set(letters)
    directions, guessed = {}, set()
    for letter in letters:
        if letter in stated:
            directions[letter] = stated[letter]
        elif letter in named:
            directions[letter] = named[letter]
            guessed |= {letter} if letter in "123" else set()
        else:
            made.remarks.append((letter, "skipped, with no azimuth and dip"))
    for letter in (k for k in directions if k in "123" and (k in guessed or k in unstated)):
        is_up = directions[letter] == _UP
        assumed = (
            "no dip, so taken as up" if is_up else "no azimuth, so used unrotated as north and east"
        )
        made.remarks.append((letter, assumed))
    return directions, guessed


def _contradict(stated: dict[str, Direction]) -> bool:
    """Metadata that were never filled in give every channel the same direction, often (0, 0)."""
    if "Z" in stated and all(abs(dip) <= _NEAR_DEG for _, dip in stated.values()):
        return True
    return any(
        abs(_vector(stated[a]) @ _vector(stated[b])) > 0.9
        for family in ("ZNE", "Z12", "123", "UVW", "ZXY")
        for a, b in combinations([letter for letter in family if letter in stated], 2)
    )


def _vector(direction: Direction) -> Floats:
    azimuth, dip = np.radians(direction)
    return np.array([-np.sin(dip), np.cos(dip) * np.cos(azimuth), np.cos(dip) * np.sin(azimuth)])


def _add(made: Plan, letter: str, recipe: Recipe) -> None:
    made.recipes.append(recipe)
    made.components[letter] = recipe.component


def _add_triple(directions: dict[str, Direction], made: Plan) -> None:
    """Rotate in three dimensions if a channel is neither upright nor level."""
    for letters in combinations(directions, 3):
        matrix = np.array([_vector(directions[letter]) for letter in letters])
        tilts = [min(abs(directions[k][1]), 90 - abs(directions[k][1])) for k in letters]
        if max(tilts) >= _EXACT_DEG and abs(np.linalg.det(matrix)) >= _LEAST_VOLUME:
            for component, weights in enumerate(np.linalg.inv(matrix).tolist()):
                recipe = Recipe(component, tuple(zip(letters, weights, strict=True)))
                _add(made, letters[component], recipe)
            return


def _off_axis_deg(azimuth: float) -> float:
    return abs((azimuth + 45) % 90 - 45)


def _as_it_is(letter: str, azimuth: float) -> Recipe:
    quarter = round(azimuth / 90) % 4
    return Recipe(1 + quarter % 2, ((letter, 1.0 if quarter < 2 else -1.0),))


def _is_pair(letters: tuple[str, ...], azimuths: dict[str, float], guessed: set[str]) -> bool:
    first, second = (azimuths[letter] for letter in letters)
    is_mixed = len(guessed.intersection(letters)) == 1
    return not is_mixed and abs(np.sin(np.radians(second - first))) >= _LEAST_VOLUME


def _add_pair(azimuths: dict[str, float], made: Plan) -> None:
    if all(_off_axis_deg(azimuth) < _EXACT_DEG for azimuth in azimuths.values()):
        for letter, azimuth in azimuths.items():
            _add(made, letter, _as_it_is(letter, azimuth))
        return
    (a, b), (first, second) = azimuths, np.radians(list(azimuths.values()))
    determinant = np.sin(second - first)
    _add(made, a, Recipe(1, ((a, np.sin(second)), (b, -np.sin(first))), determinant))
    _add(made, b, Recipe(2, ((b, np.cos(first)), (a, -np.cos(second))), determinant))
