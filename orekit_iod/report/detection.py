"""The figure of a search in one frame."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from orekit_iod.core.arrays import Flags, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN_PX = 512
_MOST_AREAS = 150


@dataclass(frozen=True, eq=False)
class SearchPicture:
    residuals: Floats  # the frame above its background, in units of the noise
    usable: Flags
    snr_map: Floats
    threshold: float
    centres: Floats  # (k, 2), of the elliptic search areas
    spreads: Floats  # (k, 2, 2)
    prior: Floats  # (n, 2): the range in km and range rate in km/s of the whole prior's particles


def detection_figure(picture: SearchPicture, particles: pd.DataFrame, detections: pd.DataFrame) -> "Figure":
    """The frame with its search areas, the SNR map, and range against range rate before and after."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11.5, 9.5), layout="constrained")
    (frame, snr), (before, after) = figure.subplots(2, 2, height_ratios=[3, 2])
    _draw_frame(frame, picture)
    _draw_snr(snr, picture, max([picture.threshold, *detections["snr"]]))
    height, width = picture.usable.shape
    for axes in (frame, snr):
        for row in detections.itertuples():
            # Two lines beside the streak leave it to be seen.
            aside = np.exp(1j * math.atan2(row.dy_px, row.dx_px)) * max(height, width) / 60
            half = complex(row.dx_px, row.dy_px) / 2 + aside / 2
            for side in (1j, -1j):
                ends = complex(row.x_px, row.y_px) + side * aside + np.array([-half, half])
                axes.plot(ends.real, ends.imag, color="tab:red", linewidth=1.2)
        axes.set(xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5), xlabel="x (pixels)", ylabel="y (pixels)")
    plane = particles[["range_km", "range_rate_km_s"]].to_numpy()
    seen = plane[particles["drawn"] == "before"]
    weights = particles["weight"].to_numpy()
    before.plot(*picture.prior.T, ".", color="0.7", markersize=2, label="whole prior")
    before.plot(*seen.T, ".", color="tab:blue", markersize=2, label="in the frame")
    before.legend(markerscale=5, loc="upper left")
    before.set_title("Before")
    after.set_title("After" if len(detections) else "After: no detection")
    after.plot(*seen.T, ".", color="0.8", markersize=2, zorder=0)
    if len(seen) < len(plane):
        shown = np.argsort(weights)[np.sort(weights) > 1e-3 * weights.max()]
        dots = after.scatter(*plane[shown].T, c=weights[shown], s=6, cmap="plasma_r", vmin=0)
        figure.colorbar(dots, label="weight")
    for axes in (before, after):
        axes.set(xlabel="range (km)", ylabel="range rate (km/s)")
        axes.locator_params(axis="x", nbins=5)
    return figure


def _blocks(image: np.ndarray) -> tuple[np.ndarray, tuple[float, float, float, float]]:
    """An image cut into about as many blocks as the figure has dots, along axes 1 and 3, and their extent."""
    step = min(math.ceil(max(image.shape) / _SHOWN_PX), min(image.shape))
    rows = image.shape[0] // step
    columns = image.shape[1] // step
    blocks = image[: rows * step, : columns * step].reshape(rows, step, columns, step)
    return blocks, (-0.5, columns * step - 0.5, -0.5, rows * step - 0.5)


def _draw_frame(axes: "Axes", picture: SearchPicture) -> None:
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection

    blocks, extent = _blocks(picture.residuals)
    masked = _blocks(picture.usable)[0].mean(axis=(1, 3)) < 0.5
    image = np.ma.masked_array(blocks.sum(axis=(1, 3)) / blocks.shape[1], masked)
    axes.imshow(image, colormaps["gray"].with_extremes(bad="tan"), vmin=-3, vmax=5, origin="lower", extent=extent)
    some = slice(None, None, max(math.ceil(len(picture.centres) / _MOST_AREAS), 1))
    turn = np.linspace(0, 2 * np.pi, 80)
    outlines = np.linalg.cholesky(picture.spreads[some]) @ np.array([np.cos(turn), np.sin(turn)])
    lines = list(picture.centres[some, None] + outlines.swapaxes(1, 2))
    axes.add_collection(LineCollection(lines, colors="cyan", linewidths=0.6, alpha=max(0.9 - len(lines) / 100, 0.2)))
    axes.set_title(f"Frame, masks (tan) and {len(lines)} of {len(picture.centres):,} search areas")


def _draw_snr(axes: "Axes", picture: SearchPicture, top: float) -> None:
    blocks, extent = _blocks(picture.snr_map)
    best = np.fmax.reduce(blocks, axis=(1, 3))
    image = axes.imshow(
        best, "viridis", vmin=0, vmax=1.05 * top, origin="lower", extent=extent, interpolation="nearest"
    )
    axes.figure.colorbar(image, shrink=0.8, label="SNR").ax.axhline(picture.threshold, color="tab:red")
    axes.set_title(f"Best SNR of the bank; threshold {picture.threshold:.2f}")
