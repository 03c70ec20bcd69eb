"""Recognise a currency by its code, its sign or its name."""

import re
from functools import lru_cache

_DOLLARS = "USD CAD AUD NZD SGD HKD MXN"
_CROWNS = "SEK NOK DKK ISK"
_CODES = frozenset(
    f"{_DOLLARS} {_CROWNS} EUR GBP CHF PLN CZK HUF RON BGN RSD MKD BAM UAH MDL TRY GEL JPY CNY KRW "
    "INR PHP THB MYR IDR VND BRL CLP COP ARS ZAR ILS AED SAR EGP MAD KES NGN".split()
)
_NAMES = {
    "EUR": "€|euros?|eurocents?",
    "GBP": "£|pounds?|pence|(?-i:GBp)|p(?= ?/ ?kwh)",
    "HUF": "forint|ft(?= ?/ ?[km]wh)",
    "CHF": "franken|rappen|rp(?=\\.? ?/ ?kwh)",
    "PLN": "zł|z[lł]oty|gr(?= ?/ ?kwh)",
    "CZK": "kč",
    "RON": "lei",
    "BRL": "r\\$",
    "INR": "₹",
    "yen": "¥",
    "dollars": "(?<!r)\\$|dollars?",
    "kr": "kr|kron(?:a|or|e|er)|[øö]re",
}
_FAMILIES = {
    "dollars": _DOLLARS.split(),
    "kr": _CROWNS.split(),
    "yen": ["JPY", "CNY"],
    "cents": f"EUR {_DOLLARS} CHF ZAR KES BRL PHP".split(),
}
_CENTS = re.compile(r"(?<![a-z])(c|ct|cents?|¢|snt)\.?[ _]?(/|per)[ _]?kwh", re.I)
_NAMED = {
    name: re.compile(rf"(?<![^\W\d_])(?:{words})(?![^\W\d_])|(?=[€£$])(?:{words})", re.I)
    for name, words in _NAMES.items()
}
_ALSO_WORDS = frozenset({"try", "mad", "cop", "gel", "ron", "php", "sek", "nok", "cad", "sar"})


@lru_cache(maxsize=1024)
def currencies_in(text: str) -> frozenset[str]:
    """Return the currencies that text names, by their ISO codes.

    A sign that several share gives "dollars", "kr", "yen" or "cents", unless a code tells which.
    """
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", re.sub("[kKM]W[hH]", " ", text))
    is_price = "wh" in text.casefold() or len(words) == 1
    found = {w.upper() for w in words if w.isupper() or is_price or w.lower() not in _ALSO_WORDS}
    found = (found & _CODES) | {name for name, form in _NAMED.items() if form.search(text)}
    found = found or {"cents" for _ in _CENTS.findall(text)}
    return frozenset(name for name in found if found.isdisjoint(_FAMILIES.get(name, ())))


def may_be_same(first: str, second: str) -> bool:
    """Tell whether two names may mean one currency, as "kr" and "SEK" do. An empty one may."""
    meant = [
        {code for name in currencies_in(text) or [text] for code in _FAMILIES.get(name, [name])}
        for text in (first, second)
    ]
    return not (first and second and meant[0].isdisjoint(meant[1]))
