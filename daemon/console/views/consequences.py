"""A limit that would be broken without a switch, in an operator's words and the site's units."""

from daemon.console.views.words import Words
from twin.formulation.margin import Margin
from twin.steps import HOUR_S

_SENTENCES = {
    "end level": "tank {place} would otherwise end the plan {short} too low",
    "target level": "tank {place} would otherwise be {short} under its target at {at}",
    "spill": "tank {place} would otherwise spill {value}",
    "time empty": "tank {place} would otherwise stand empty for {value}",
    "minimum pressure": "the pressure at {place} would otherwise fall below {bound} by {at}",
    "maximum pressure": "the pressure at {place} would otherwise rise above {bound} by {at}",
    "suction pressure": "the suction of {place} would otherwise fall below {bound} by {at}",
    "time without flow": "{place} would otherwise run without flow from {at}",
    "least pump flow": "{place} would otherwise move less than {bound} by {at}",
    "most pump flow": "{place} would otherwise move more than {bound} by {at}",
    "time against an interlock": "the interlock {place!r} would otherwise be broken at {at}",
    "change of output": (
        "the output of {place} would otherwise change by more than {bound} in the hour to {at}"
    ),
    "changes of output in 24 h": "the output of {place} would otherwise change too often by {at}",
    "undelivered water": "consumers would otherwise go {short} short",
}


def consequence(words: Words, margin: Margin, at: str) -> str:
    """Nothing for a tank's band, which is told by when it is reached, or for starts and dwells."""
    site, limit, place = words.site, margin.limit, margin.place
    if limit in _SENTENCES:
        figures = {"value": margin.value, "bound": margin.bound, "short": -margin.room}
        texts = {name: _text(words, margin, figure) for name, figure in figures.items()}
        return _SENTENCES[limit].format(place=place, at=at, **texts)
    if place in site.network.tanks or place in words.assets:
        return ""
    return f"the {limit} of {place} would otherwise be broken at {at}"


def _text(words: Words, margin: Margin, figure: float) -> str:
    units = words.units
    if margin.unit == "m3/h":
        return units.flow.text(figure / HOUR_S)
    by_unit = {"m": units.pressure if "pressure" in margin.limit else units.level}
    unit = (by_unit | {"m3": units.volume}).get(margin.unit)
    return unit.text(figure) if unit else f"{figure:.0f} {margin.unit}"
