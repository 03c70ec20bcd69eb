"""The [allocation] table."""

from daemon.site.section import Section


class Allocation(Section):
    """The [allocation] table."""
