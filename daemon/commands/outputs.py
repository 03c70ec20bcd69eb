"""Before any command runs: none of its outputs may take the place of a file that is needed."""

from __future__ import annotations

import argparse
from pathlib import Path

from twin.errors import InputError

OUTPUTS = "out", "report", "band", "playbook", "backup"
"""The arguments that name what is written. Every other path is an input."""

_FOLDERS = "replay", "fetch"  # their --out is a folder, and each file in it is checked later
_WRITTEN_BY = {
    ".toml": ("a site file", ["init"]),
    ".inp": ("a network file", ["rules", "calibrate"]),
}


def check_arguments(command: str, args: argparse.Namespace) -> None:
    paths = [
        (name, path)
        for name, given in vars(args).items()
        for path in (given if isinstance(given, list) else [given])
        if isinstance(path, Path)
    ]
    outputs = [(path, name) for name, path in paths if name in OUTPUTS and not path.is_dir()]
    if not outputs or command in _FOLDERS:
        return
    from daemon.site.derived.own_files import check_overwriting, files_of
    from daemon.site.loading import load_site

    inputs = []
    if "site" in args and args.site.suffix.lower() != ".inp":
        inputs = [*files_of(load_site(args.site))]
    inputs += [(path, "an input of this command") for name, path in paths if name not in OUTPUTS]
    check_overwriting([(path, f"the {_words(name)}") for path, name in outputs], inputs)
    for path, _ in outputs:
        kind, writers = _WRITTEN_BY.get(path.resolve().suffix.lower(), ("", [command]))
        if path.exists() and command not in writers:
            raise InputError(f"{path}: is {kind}; give the output another name")


def _words(name: str) -> str:
    return "output" if name == "out" else name
