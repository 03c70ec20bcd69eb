"""The demo's day again, with PLCs that offer nothing but a start level and a stop level."""

from daemon.commissioning.demo.day import play_day
from daemon.commissioning.demo.script import DemoOptions
from daemon.site.examples import example_site
from daemon.site.loading import load_site


def run(options: DemoOptions) -> bool:
    """Play the day on the demo town, through start and stop levels."""
    return play_day(load_site(example_site("levels")), options)
