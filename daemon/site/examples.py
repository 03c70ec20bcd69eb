"""Where the example sites and networks are, in a wheel or in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def example_site(name: str) -> Path:
    """The path of the example site file with this name."""
    shipped = _PACKAGE / "shipped"
    root = shipped if shipped.is_dir() else _PACKAGE.parent
    return root / "config" / f"{name}.toml"
