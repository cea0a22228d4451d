"""Distributions in Poincaré space, projected on the three planes of conjugate elements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from orekit_iod.core.arrays import Floats

_ROOT = " (Earth radii / √h)"
_LABELS = ("L (Earth radii² / h)", "l (rad)", f"G{_ROOT}", f"g{_ROOT}", f"H{_ROOT}", f"h{_ROOT}")
_COLOURS = ("#d55e00", "#009e73", "#cc79a7", "#999999")
_OVERLAP = "#0040c0"
_TRUTH = "#f0d000"
_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


class Layer(NamedTuple):
    """One distribution: its bins' `centres` (n, 6), their `size` (6,), and their `probability`."""

    name: str
    centres: Floats
    size: Floats
    probability: Floats


def projections(regions: Sequence[Layer], overlap: Layer, truth: Floats | None = None, title: str = "") -> Figure:
    """Figure 3 of Fujimoto and Scheeres (2010): a few regions and their overlap, darker where more probable."""
    figure = Figure(figsize=(12, 4.6), layout="constrained")
    layers = [*zip(regions, _COLOURS, strict=False), (overlap, _OVERLAP)]
    for number, axes in enumerate(figure.subplots(1, 3)):
        plane = slice(2 * number, 2 * number + 2)
        for layer, colour in layers:
            axes.add_collection(_cells(layer, plane, colour, solid=layer is overlap))
        if truth is not None:
            axes.plot(*truth[plane], "*", color=_TRUTH, markeredgecolor="black", markersize=9, markeredgewidth=0.5)
        axes.autoscale()
        axes.set(xlabel=_LABELS[plane][0], ylabel=_LABELS[plane][1])
    handles: list[Patch | Line2D] = [Patch(color=colour) for _, colour in layers]
    names = [f"{layer.name[:40]}: {len(layer.centres):,} bins" for layer, _ in layers]
    if truth is not None:
        handles.append(Line2D([], [], color=_TRUTH, marker="*", markeredgecolor="black", linestyle=""))
        names.append("true state")
    for text in figure.legend(handles, names, loc="outside lower center", ncols=len(names), frameon=False).get_texts():
        text.set_parse_math(False)
    figure.suptitle(title, parse_math=False)
    return figure


def _cells(layer: Layer, plane: slice, colour: str, *, solid: bool) -> PolyCollection:
    centres, which = np.unique(layer.centres[:, plane], axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), layer.probability, len(centres))
    colours = np.tile(to_rgba(colour), (len(centres), 1))
    colours[:, 3] = (0.6 if solid else 0.15) + 0.4 * np.sqrt(weights / weights.max(initial=0))
    corners = centres[:, None] + _CORNERS * layer.size[plane]
    # An outline keeps an overlap of one bin visible.
    return PolyCollection(list(corners), facecolors=colours, edgecolors=colour, linewidths=float(solid))
