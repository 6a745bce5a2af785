"""What every figure shares. Nothing here touches pyplot, so no display is needed."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from sysid.common.files import FilePath, atomic_write
from sysid.views.display import label

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, AMBER = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#E69F00",
)
INK, GREY, FAINT = "#1F2933", "#7B8794", "#E4E7EB"


class _NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        with any_script():
            self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of that size in inches."""
    figure = _NotebookFigure(figsize=(width, height), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def tidy(axes: Axes) -> Axes:
    """Give `axes` the house style: a faint grid and no box."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(which="both", color=GREY, labelsize=9)
    axes.grid(color=FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
    return axes


def literal(name: object, longest: int = 60) -> str:
    """A user's name for matplotlib, which would read whatever lies between two $ as a formula."""
    return label(str(name), longest).replace("$", r"\$")


def save_figure(figure: Figure, path: FilePath, *, dpi: int = 150, **options: Any) -> None:
    """Write `figure` atomically, in the format that the suffix names, or else as PNG."""
    with atomic_write(path) as temporary, any_script():
        figure.savefig(temporary, format=temporary.suffix[1:] or "png", dpi=dpi, **options)


@contextmanager
def any_script() -> Iterator[None]:
    """A letter that the font lacks is drawn as a box, which needs no warning as well."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
