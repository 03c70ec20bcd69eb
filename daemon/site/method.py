"""The [method] table."""

from daemon.site.section import Section


class Method(Section):
    """The [method] table."""
