"""From the bytes of an .inp file to text that EPANET opens, or to the line at fault."""

import tempfile
from pathlib import Path

from twin.errors import InputError
from twin.hydraulics.toolkit import EpanetError, Project


def read_inp_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def refusal(name: str, text: str) -> InputError:
    """Why EPANET will not open or solve this text, in its own words."""
    with tempfile.TemporaryDirectory(prefix="hydrohelm-") as folder:
        report = Path(folder, "report.txt")
        try:
            with Project(text, str(report)) as project:
                project.call("openH")
        except EpanetError:
            pass
        lines = report.read_text(encoding="utf-8", errors="replace").splitlines()
    causes = [line.strip() for line in lines if "Error" in line]
    return InputError(f"{name}: EPANET cannot open it: {'; '.join(causes[:5])}")
