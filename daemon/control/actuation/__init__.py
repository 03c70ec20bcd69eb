"""Actuation: write to the PLCs what the guard has passed, and nothing else. Start at `actuation`.

`commander` drives the assets that are under the PLC contract, and `level_commander` those that are
worked by their start and stop levels. Both write through `audited_writer`.
"""
