"""The files that `rules`, `calibrate` and `fetch` write, made with nothing but those commands."""

from tests.adapters.feeds.replies import every_hour_asked
from tests.servers.web import Web

STUDIES = {
    "fixed": "rules pumping.toml --start 2026-06-08 --evaluations 100 --out fixed.inp --json",
    "fitted": "calibrate pumping.toml --from 2026-06-07 --to 2026-06-08 --out fitted.inp --json",
}


def price_at(moment):
    return 100 + moment.hour


def fetch(hydrohelm, folder, day):
    """Fetch a day's prices from a service on loopback, whose address does not stay in the site."""
    site = folder / "fetching.toml"
    text = site.read_text()
    with Web() as web:
        web.answer = lambda asked: every_hour_asked(asked, price_at)
        site.write_text(f'{text}url = "{web.url}"\n')
        hydrohelm(folder, f"fetch fetching.toml --from {day} --to {day}")
    site.write_text(text)


def write_studies(hydrohelm, folder):
    for name, line in STUDIES.items():
        (folder / f"{name}.json").write_text(hydrohelm(folder, line))
    fetch(hydrohelm, folder, "2026-06-09")
