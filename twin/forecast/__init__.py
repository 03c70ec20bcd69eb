"""Demand by zone and hour, with a band. `demand.forecast_demand` is the way in."""
