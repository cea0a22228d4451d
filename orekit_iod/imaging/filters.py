"""Templates, and their correlation with a frame (Murphy 2015, eqs. 6 and 23).

A template is a thin line blurred by the point-spread function. The blur is applied to the frame instead, once, which
leaves each template a short list of pixels.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage

from orekit_iod.core.arrays import Flags, Floats, Ints
from orekit_iod.imaging.view import NODES
from orekit_iod.kernels.streaks import line_taps, slide

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_LEAST_COVER = 0.3  # of a template that must lie on usable pixels
_FOURIER_COST = 250  # of one pixel of a transform, in taps
_TO_POWERS = np.linalg.inv(np.vander(NODES))
_BLUR_SIGMAS = 3.5  # beyond this the point-spread function is 0.2 % of its peak
_LEAST_OVERLAP = 1e-3  # pixels that overlap less add next to nothing to a template's energy
_SPACING_PX = 0.5  # of a template's points, so that no pixel on the line is skipped


def points_along(path: Floats, spacing: float) -> Floats:
    """Points of a path at even steps of time, about `spacing` pixels apart."""
    count = int(length_of(path) / spacing) + 1
    return np.vander((np.arange(count) + 0.5) / count - 0.5, len(NODES)) @ (_TO_POWERS @ path)


def length_of(path: Floats) -> float:
    return math.dist(path[0], path[-1])


@cache
def _blur(sigma_px: float) -> Floats:
    """The point-spread function along one axis, with a unit sum of squares."""
    reach = math.ceil(_BLUR_SIGMAS * sigma_px)
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma_px) ** 2)
    return profile / np.linalg.norm(profile)


@cache
def _overlap(sigma_px: float) -> Floats:
    overlap = np.correlate(_blur(sigma_px), _blur(sigma_px), "full")[len(_blur(sigma_px)) - 1 :]
    return overlap[overlap > _LEAST_OVERLAP]


def _blurred(image: Floats, profile: Floats) -> Floats:
    across = ndimage.correlate1d(image, profile, axis=1, mode="constant")
    return ndimage.correlate1d(across, profile, axis=0, mode="constant")


@dataclass(frozen=True, eq=False)
class Template:
    """The pixels of a line about its anchor, their shares of the light, and the sum of squares once blurred."""

    taps: Ints
    shares: Floats
    energy: float

    @classmethod
    def of(cls, path: Floats, sigma_px: float) -> "Template":
        return cls(*line_taps(points_along(path, _SPACING_PX), _overlap(sigma_px)))


@dataclass(frozen=True, eq=False)
class Field:
    """A frame made ready for templates."""

    residuals: Floats  # above the background, in units of the noise; zero where not usable
    usable: Flags
    sigma_px: float
    signal: Floats  # the residuals blurred, which is the SNR of a point source
    cover: Floats  # the share of a point source's SNR² that falls on usable pixels

    @classmethod
    def of(cls, residuals: Floats, usable: Flags, sigma_px: float) -> "Field":
        residuals = np.where(usable, residuals, np.float32(0))
        blur = _blur(sigma_px)
        return cls(residuals, usable, sigma_px, _blurred(residuals, blur), _blurred(usable.astype("f4"), blur**2))

    def without(self, masked: Flags) -> "Field":
        return Field.of(self.residuals, self.usable & ~masked, self.sigma_px)

    def snr(self, template: Template, spans: Ints) -> Floats:
        """The filter's output over its standard deviation, at each pixel of `spans` (row, start, stop) in turn."""
        if not len(spans):
            return np.empty(0, np.float32)
        low = np.array([spans[:, 1].min(), spans[:, 0].min()]) + np.minimum(template.taps.min(axis=0), 0)
        high = np.array([spans[:, 2].max(), spans[:, 0].max() + 1]) + np.maximum(template.taps.max(axis=0), 0)
        if np.sum(spans[:, 2] - spans[:, 1]) * len(template.taps) > _FOURIER_COST * np.prod(high - low):
            sums, covered = self._by_fourier(template, spans, low, high)
        else:
            sums, covered = slide(self.signal, self.cover, template.taps, template.shares, spans)
        return sums * (covered > _LEAST_COVER) / np.sqrt(template.energy * np.maximum(covered, _LEAST_COVER))

    def snr_at(self, template: Template, xy: Floats | Ints) -> Floats:
        """The same at the pixels nearest to points (..., 2), which may lie outside the frame."""
        x, y = np.rint(xy).astype(np.int64).reshape(-1, 2).T
        return self.snr(template, np.column_stack([y, x, x + 1])).reshape(xy.shape[:-1])

    def snr_map(self, template: Template) -> Floats:
        return self.snr(template, whole_frame(self.usable.shape)).reshape(self.usable.shape)

    def _by_fourier(self, template: Template, spans: Ints, low: Ints, high: Ints) -> tuple[Floats, Floats]:
        shape = [fft.next_fast_len(int(side), real=True) for side in (high - low)[::-1]]
        line = np.zeros(shape, np.float32)
        line[-template.taps[:, 1], -template.taps[:, 0]] = template.shares
        spectrum = fft.rfft2(line)
        x, y = pixels_of(spans).T
        left, bottom = np.maximum(low, 0)
        sums, covered = (
            fft.irfft2(fft.rfft2(image[bottom : high[1], left : high[0]], shape) * spectrum, shape)[
                y - bottom, x - left
            ]
            for image in (self.signal, self.cover)
        )
        return sums, covered


def whole_frame(shape: tuple[int, ...]) -> Ints:
    return np.column_stack([np.arange(shape[0]), np.zeros(shape[0], np.int64), np.full(shape[0], shape[1])])


def pixels_of(spans: Ints) -> Ints:
    """The (x, y) of every pixel of `spans`."""
    widths = spans[:, 2] - spans[:, 1]
    x = np.arange(widths.sum()) + np.repeat(spans[:, 2] - np.cumsum(widths), widths)
    return np.column_stack([x, np.repeat(spans[:, 0], widths)])
