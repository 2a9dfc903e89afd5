"""Arguments, tables and figures shared by the experiments."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--images", type=Path, help="a folder (default: pictures bundled with scikit-image)")
    parser.add_argument("--output", type=Path, default=Path("results"), help="results of an earlier run are replaced")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--compile", action="store_true", default=None, help="on a GPU, use torch.compile")
    return parser


def write_table(path: Path, header: Sequence[object], rows: Iterable[Sequence[object]], digits: int = 2) -> None:
    """Print a Markdown table and save it."""

    def line(cells: Sequence[object]) -> str:
        return (
            "| " + " | ".join(f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"
        )

    text = "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)]) + "\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    print(f"\n{path}\n{text}", flush=True)


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def paper_parser(description: str | None) -> argparse.ArgumentParser:
    parser = parser_for(description)
    parser.add_argument("--barbara", type=Path, help="the 512 x 512 Barbara, for the stand-in of Tables 1 and 2")
    return parser
