"""A figure and the file that it goes to."""

from pathlib import Path

from orchestrator.errors import InputError, needs_extra

SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


class Canvas:
    """Made before the long work, so that a bad file name or a missing extra is refused at once."""

    def __init__(self, path: Path) -> None:
        with needs_extra("plot", "--plot"):
            from matplotlib import rcParams
            from matplotlib.figure import Figure

        if path.suffix.lower() not in SUFFIXES:
            raise InputError(f"--plot {path}: end the name in one of {', '.join(SUFFIXES)}.")
        if not path.parent.is_dir():
            raise InputError(f"--plot {path}: there is no folder {path.parent}. Create it first.")
        rcParams["text.parse_math"] = False  # a bus name may hold dollar signs
        self._path = path
        self.figure = Figure(figsize=(12, 8), layout="constrained")

    def save(self) -> None:
        try:
            self.figure.savefig(self._path, dpi=130)
        except OSError as error:
            raise InputError(
                f"--plot {self._path}: cannot be written ({error.strerror}). Choose another file."
            ) from error
