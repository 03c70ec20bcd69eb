"""The [rationing] table."""

from daemon.site.section import Section


class Rationing(Section):
    """The [rationing] table."""
