"""Numbers and headings for the cells of a table."""

from daemon.reports.units import Unit


def figure_text(unit: Unit, value_si: float) -> str:
    return f"{value_si * unit.per_si:z,.{max(2, unit.digits)}f}"


def titled(what: str, symbol: str) -> str:
    return f"{what}, {symbol}" if symbol else what
