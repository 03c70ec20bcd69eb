"""Forecast demand by zone and hour, with a band. The entry point is `demand.forecast_demand`."""
