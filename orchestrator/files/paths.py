"""Find a file that another file names, though the name was written on Windows."""

import os
from pathlib import Path, PureWindowsPath

from orchestrator.files.problems import did_you_mean


def find_file(name: str, folder: Path) -> Path:
    """Resolve `name` from `folder`, forgiving backslashes and letter case.

    A drive letter marks a path from another machine: its longest tail that exists under `folder`
    is taken. Where nothing matches, the plain reading is returned, for the caller to report.
    """
    plain = folder / name.replace("\\", "/")
    if name.startswith("~/"):
        plain = Path.home() / name[2:]
    windows = PureWindowsPath(name)
    tails = [windows.parts[i:] for i in range(1, len(windows.parts))] if windows.drive else []
    for candidate in (plain, *(folder.joinpath(*tail) for tail in tails)):
        if found := _in_any_case(candidate):
            return found
    return plain


def absolute(path: Path) -> Path:
    """A linked file keeps its own name and folder, which give its format and its neighbours."""
    return path.parent.resolve() / path.name


def is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 - unlike Path's, it takes any odd name for "no"


def nearest_file(path: Path) -> str:
    """A sentence that offers a file of like name in the same folder; or nothing."""
    try:
        return did_you_mean(path.name, [other.name for other in path.parent.iterdir()])
    except (OSError, ValueError):
        return ""


def _in_any_case(path: Path) -> Path | None:
    try:
        if path.exists():
            return path
        found = Path(path.anchor)
        for part in path.parts[bool(path.anchor) :]:
            if (found / part).exists():
                found /= part
                continue
            matches = [entry for entry in found.iterdir() if entry.name.lower() == part.lower()]
            if len(matches) != 1:
                return None
            found = matches[0]
    except (OSError, ValueError):
        return None
    return found
