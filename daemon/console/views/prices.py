"""Where each tariff's prices came from, and how far they reach."""

from __future__ import annotations

from datetime import datetime

from daemon.console.views.shapes import PricesNow
from daemon.console.views.words import Words
from daemon.control.operators import OperatorInterface
from daemon.control.prices.status import PriceStatus


def prices_now(interface: OperatorInterface, words: Words) -> list[PricesNow]:
    return [
        PricesNow.model_validate(each).model_copy(
            update={"text": _text(each, words, interface.now())}
        )
        for each in interface.prices()
    ]


def _text(prices: PriceStatus, words: Words, now: datetime) -> str:
    sentences = ["The present price is not known."]
    if until := prices.known_until:
        sentences = [f"Known until {until.astimezone(words.site.tzinfo):%a %d %b %H:%M}."]
    if prices.received_at:
        whose = "From" if until else "Later ones are from"
        received = words.clock(prices.received_at, now)
        sentences.append(f"{whose} {' and '.join(prices.sources)}; the last came {received}.")
    if prices.overdue:
        sentences.append(f"Those of {prices.overdue:%a %d %b} are overdue.")
    return " ".join(sentences)
