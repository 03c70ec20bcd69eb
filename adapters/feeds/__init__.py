"""Fetch prices and weather from web services. `fetching.fetch` is the way in.

A `service` says what to ask and how to read the reply: `entsoe`, `energy_charts`, `octopus`,
`open_meteo`, or `general` for any other. `saved` is the file in which a result travels.
"""
