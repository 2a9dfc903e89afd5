"""Write a figure with the same care as an image."""

from pathlib import Path

from matplotlib.figure import Figure

from .._ground.storage import atomic_output

FORMATS = ".png", ".jpg", ".jpeg", ".pdf", ".svg"


def check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists: add --overwrite to replace it")


def check_figure_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"-o {path}: end the figure's name in one of {', '.join(FORMATS)}")
    check_free(path, overwrite)


def save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_output(path, overwrite) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
    print(f"wrote {path}")
