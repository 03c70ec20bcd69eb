"""The [console] table."""

from daemon.site.section import Section


class Console(Section):
    """The [console] table."""
