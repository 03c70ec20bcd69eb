"""Model predictive control of a water network. Start at `loop`, which runs this cycle:

    acquisition -> estimation -> planning -> guard -> actuation -> reporting

- `acquisition` reads the plant and validates the readings.
- `estimation` estimates the state and forecasts demand, and `prices` supplies the prices.
- `planning` optimises over a receding horizon, and `valves` adds allocation and rationing.
- `guard` checks every command, whatever the plan says. It is where a write is refused.
- `actuation` writes to the PLCs what the guard has passed, and reads it back.
- `reporting` raises alarms and publishes the status.

The steps hand `records` to one another. The `journal` stores those, with the `retained_state` that
outlives a restart, and the orders that arrive through `operators`.

An asset is *in remote* while its PLC follows our commands. It is *locked out* for a while when it
does not follow them, and *inhibited* while a measurement forbids control of it or of its zone.
An asset that the guard *releases* is handed back to its PLC's local control.
"""
