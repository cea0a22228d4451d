"""The sky's level and noise, bad pixels, and the width of the point-spread function."""

import math

import numpy as np
from scipy import ndimage

from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.core.errors import InputError

_CELL_PX = 64  # far wider than a star, and its 4,096 pixels give the noise to 1 %
_CLIP = 3.0  # sigmas: sources are cut off, and nearly all noise is kept
_CLIPPED_SIGMA = 0.985  # what clipping there again and again leaves of a Gaussian's sigma
_HOT = 5.0  # sigmas, which noise reaches once in three million pixels
_FLAT_PX = 5  # noise never leaves a square this wide of one value
_SAMPLE_STEP = 7  # pixels: a first level needs only a sample, and an odd step does not keep to a few columns
_DECILE_SIGMAS = 2.56  # from the first to the last decile of a Gaussian
_LEAST_USABLE = 1 / 5  # of a cell; one with less takes its neighbour's level
_REAL_STEP_SIGMAS = 4  # a cell that differs from its neighbours by more has a background of its own
_SHARP = 0.35  # of the light that the optics put beside a peak: a source with less did not come through them
_LINE_WINDOW = 15  # rows or columns whose median a bad one stands out from
_PSF_SNR = 15.0  # in a fainter source the noise spoils the curvature of the peak
_PSF_SOURCES = (3, 500)  # the fewest that have a median, and more than it needs
_PSF_SIGMAS_PX = (0.5, 12.0)  # about the FWHMs that a user may give, 1 to 30 pixels


def exposed(pixels: Floats) -> Flags:
    """Pixels that hold a measurement: not NaN, and not in a patch of one value, such as padding or saturation."""
    flat = np.zeros(pixels.shape, bool)
    flat[1:, 1:] = (pixels[1:, 1:] == pixels[:-1, 1:]) & (pixels[1:, 1:] == pixels[1:, :-1])
    if flat.any():
        flat = ndimage.maximum_filter(ndimage.minimum_filter(flat, _FLAT_PX), _FLAT_PX + 2)
    return np.isfinite(pixels) & ~flat


def whiten(pixels: Floats, usable: Flags) -> Floats:
    """The pixels above the local background in units of the local noise, both from the clipped usable pixels."""
    counts = [max(round(side / _CELL_PX), 1) for side in pixels.shape]
    sides = [side // count for side, count in zip(pixels.shape, counts, strict=True)]

    def cells(image: np.ndarray) -> np.ndarray:
        blocks = image[: counts[0] * sides[0], : counts[1] * sides[1]].reshape(counts[0], sides[0], counts[1], sides[1])
        return blocks.swapaxes(1, 2).reshape(*counts, -1)

    def spread(mesh: Floats) -> Floats:
        rows, columns = map(_interpolation, pixels.shape, counts, sides)
        return rows @ mesh.astype(np.float32) @ columns.T

    good = cells(usable)
    residuals = np.where(usable, pixels, np.float32(0))
    # The second pass sees no gradient within a cell, which the first takes for noise.
    for _ in range(2):
        level, noise, known = _clipped(cells(residuals), good)
        if not known.any():
            raise InputError("the frame is blank, or has no noise to measure.", "Give the calibrated exposure itself.")
        nearest = tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))
        level = level[nearest]
        noise = noise[nearest]
        error = noise / math.sqrt(good.shape[-1])
        residuals = residuals - spread(_smoothed(level, _REAL_STEP_SIGMAS * error))
    return residuals / np.maximum(spread(_smoothed(noise, _REAL_STEP_SIGMAS * error)), np.float32(noise.min() / 2))


def _clipped(values: Floats, good: Flags) -> tuple[Floats, Floats, Flags]:
    """The mean and sigma of each cell, and whether it has the pixels for them."""
    sampled = good[..., ::_SAMPLE_STEP]
    sample = np.sort(np.where(sampled, values[..., ::_SAMPLE_STEP], np.inf), axis=-1)
    ranks = (sampled.sum(axis=-1, keepdims=True) * np.array([0.1, 0.5, 0.9])).astype(int)
    low, level, high = np.moveaxis(np.nan_to_num(np.take_along_axis(sample, ranks, -1), posinf=0), -1, 0)
    noise = (high - low) / _DECILE_SIGMAS
    for _ in range(2):
        offsets = values - level[..., None]
        kept = good & (np.abs(offsets) <= _CLIP * noise[..., None])
        offsets *= kept
        count = np.maximum(kept.sum(axis=-1), 1).astype(np.float32)
        shift = offsets.sum(axis=-1) / count
        variance = np.einsum("...i,...i", offsets, offsets) / count - shift**2
        level = level + shift
        noise = np.sqrt(np.maximum(variance, 0)) / _CLIPPED_SIGMA
    return level, noise, (count > _LEAST_USABLE * values.shape[-1]) & (noise > 0)


def _smoothed(mesh: Floats, tolerance: Floats) -> Floats:
    """The median of each cell's neighbours, so that a faint streak does not lift its own background."""
    median = ndimage.median_filter(np.pad(mesh, 1, mode="reflect", reflect_type="odd"), 3)[1:-1, 1:-1]
    return np.where(np.abs(mesh - median) > tolerance, mesh, median)


def _interpolation(size: int, count: int, side: int) -> Floats:
    """The matrix that interpolates linearly between the middles of cells, and on to the edges."""
    if count == 1:
        return np.ones((size, 1), np.float32)
    at = (np.arange(size) + 0.5) / side - 0.5
    below = np.clip(np.floor(at).astype(int), 0, count - 2)
    matrix = np.zeros((size, count), np.float32)
    matrix[np.arange(size), below] = 1 - (at - below)
    matrix[np.arange(size), below + 1] = at - below
    return matrix


def bad_pixels(residuals: Floats, usable: Flags, sigma_px: float) -> Flags:
    """Dead and hot pixels, rows and columns, and cosmic rays: whatever is sharper than the optics allow."""
    bad = usable & (residuals < -_HOT)
    sharp = _SHARP * math.exp(-0.5 / sigma_px**2)
    y, x = np.nonzero(usable & (residuals > _HOT))
    padded = np.pad(np.where(usable, residuals, np.inf), 1, mode="reflect")
    beside = np.minimum(padded[y + 1, x] + padded[y + 1, x + 2], padded[y, x + 1] + padded[y + 2, x + 1]) / 2
    bad[y, x] = beside < sharp * residuals[y, x]
    clipped = np.clip(residuals, -_CLIP, _CLIP) * usable
    for axis in (0, 1):
        lines = clipped.sum(axis=axis) / math.sqrt(clipped.shape[axis])
        lines -= ndimage.median_filter(lines, _LINE_WINDOW, mode="mirror")
        beside = ndimage.correlate1d(lines, [0.5, 0, 0.5], mode="mirror")
        bad |= np.expand_dims((np.abs(lines) > 2 * _HOT) & (beside * np.sign(lines) < sharp * np.abs(lines)), axis)
    return bad


def peaks(snr: Floats, least: float) -> Ints:
    """The (x, y) of the local maxima above `least`, the highest first."""
    y, x = np.nonzero(snr > least)
    for dy, dx in np.ndindex(3, 3):
        top = snr[y, x] >= snr[np.clip(y + dy - 1, 0, snr.shape[0] - 1), np.clip(x + dx - 1, 0, snr.shape[1] - 1)]
        y = y[top]
        x = x[top]
    return np.column_stack([x, y])[np.argsort(-snr[y, x], kind="stable")]


def measured_sigma(signal: Floats, blur_px: float) -> float | None:
    """The sigma of the point-spread function, from the bright sources of an image that was blurred by `blur_px`.

    The logarithm of a Gaussian has the curvature -1/sigma². Its steepest direction serves for trails as for points.
    """
    fewest, most = _PSF_SOURCES
    x, y = peaks(signal[1:-1, 1:-1], _PSF_SNR)[:most].T + 1
    if len(x) < fewest:
        return None
    patch = np.array([[np.log(np.maximum(signal[y + dy, x + dx], 1e-3)) for dx in (-1, 0, 1)] for dy in (-1, 0, 1)])
    xx = patch[1, 0] + patch[1, 2] - 2 * patch[1, 1]
    yy = patch[0, 1] + patch[2, 1] - 2 * patch[1, 1]
    xy = (patch[0, 0] + patch[2, 2] - patch[0, 2] - patch[2, 0]) / 4
    steepest = float(np.median(np.hypot((xx - yy) / 2, xy) - (xx + yy) / 2))
    return math.sqrt(np.clip(1 / max(steepest, 1e-3) - blur_px**2, *np.square(_PSF_SIGMAS_PX)))
