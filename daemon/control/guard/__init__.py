"""The guard, which is where a write is refused. Start at the function `guard.guard`.

Every command passes it before it reaches a PLC. It reads and writes nothing itself, and shares no
logic with the planner. `situation` holds its input and its verdict. `takeover_backoff` and
`finishing` work out two of its inputs: which assets must wait before they are taken over again, and
which must finish a minimum run or rest across a reload.
"""
