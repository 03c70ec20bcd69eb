"""The duties' valves, as the guard knows them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from daemon.control.safety.limits import Asset
from daemon.site.assets import si_per_setting_unit

if TYPE_CHECKING:
    from daemon.site.model import Site


def duty_assets(site: Site) -> dict[str, Asset]:
    assets, links = {}, site.network.links
    for table in (site.allocation, site.rationing):
        for name, keys in table.valves.items() if table else ():
            unit = si_per_setting_unit(links[name].kind) if name in links else 1.0
            assets[name] = Asset(
                name,
                "setting",
                min_setting=keys.min_setting * unit,
                max_setting=keys.max_setting * unit,
                max_change_per_min=(keys.max_change_per_minute or math.inf) * unit,
            )
    return assets
