"""Control of pumps and valves by start and stop levels. It has two entry points.

- `envelopes.find_envelopes` finds the levels that live control may write and then leave for ever.
- `fixed_levels.find_levels` finds the cheapest fixed levels for each band of a tariff.

Both make their days with `trial_days.trial_day`, simulate levels with `timetable.simulate`, and
take from `slack` how far apart two levels must be.
"""
