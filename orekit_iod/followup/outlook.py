"""One object's prospects: when it can be observed tonight, and how likely it is to be lost if it is not."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from orekit_iod.constants import ARCSEC, DAY
from orekit_iod.core.arrays import Flags, Floats
from orekit_iod.core.time import format_utc
from orekit_iod.followup.telescope import Looks, Telescope, View
from orekit_iod.kernels.layout import POSITION, STATE_SIZE
from orekit_iod.products.limits import Forecast, warn_of_end
from orekit_iod.products.prediction import ellipses, sky_covariances
from orekit_iod.tracklets.sightlines import equatorial_columns

SIGMAS = 3.0  # An object counts as lost once this many sigmas along its ellipse's major axis exceed half the field.
LOST = "lost"
AT_RISK = "at risk"
SAFE = "safe"
UNKNOWN = "no covariance"
POINTING = ["ra_deg", "dec_deg", "ra_rate_arcsec_s", "dec_rate_arcsec_s", "elevation_deg", "sigma_major_arcsec"]
_TOO_UNCERTAIN = "outgrows the field"
_LEAVES = "leaves the sky"
_GONE_NIGHTS = 5  # An orbit that is out of phase with the night is missed for a few nights without having left.
_TAILS = 4  # degrees of freedom of Student's t, since tumbling and burns give a forecast's errors heavy tails
# The chance that an object which is passed over tonight is passed over again on each further night, for cloud or for
# lack of time.
_PASSED_OVER = 0.5
# A last visit cannot keep an object in the sky. It only betters the odds of finding it on its return.
_LEAVING_LOSS = 0.1
_AGES_DAYS = (1.0, 30.0)  # the least and the most nights that one visit is taken to be good for
_NOISE_ARCSEC = 1.0  # of a usual tracklet, against which the information of a visit is reckoned
# A visit that tells e times as much is preferred to one that is a tenth surer. One magnitude brighter counts a fifth as
# much, which decides among the slots of an object whose ellipse hardly changes through the night.
_INFORMATION_WEIGHT = 0.1
_BRIGHTNESS_WEIGHT = 0.02


class Outlook(NamedTuple):
    """An object's `row` of targets.csv, and its prospects in each of tonight's n slots.

    The `worth` of a visit is the risk that it removes, times the nights since the last one. That is about how long it
    will serve, so an object that needs a visit every night yields to several that each need one a week.

    `sigmas` (n, 2) are east and north, in radians. `chances` are those of lying in a field that is centred on the
    forecast, and zero where the object cannot be observed throughout the slot. `appeal` ranks the slots.
    """

    row: dict[str, Any]
    worth: float
    directions: Floats
    rates: Floats
    sigmas: Floats
    chances: Floats
    appeal: Floats


def chance_in_field(offsets: Floats | float, sigmas: Floats, half_widths: Floats | float) -> Floats:
    """The probability of lying in a square field, from offsets and sigmas (..., 2) along its sides.

    The error ellipse is nearly always thin, so the side that it crosses first decides.
    """
    sigmas = np.maximum(sigmas, np.finfo(float).tiny ** 0.5)
    inside = stdtr(_TAILS, (half_widths - offsets) / sigmas) - stdtr(_TAILS, (-half_widths - offsets) / sigmas)
    return np.maximum(inside.min(axis=-1), 0.0)


@dataclass(frozen=True, eq=False)
class Prospects:
    """Makes the `Outlook` of any object. `whole` marks those of tonight's slots that end before dawn."""

    telescope: Telescope
    looks: Looks
    whole: Flags
    nights: int

    def __call__(self, name: str, forecast: Forecast, reduced_mag: float) -> Outlook | None:
        """The outlook, or None if the object is not visible tonight."""
        times_s = self.looks.times_s
        tonight = self.looks.nights == 0
        states = np.full((len(times_s), STATE_SIZE), np.nan)
        states[tonight] = forecast.trajectory.states(times_s[tonight])
        if not self.telescope.view(self.looks[tonight], states[tonight], reduced_mag).visible.any():
            warn_of_end(name, forecast, times_s[tonight], states[tonight])
            return None
        states[~tonight] = forecast.trajectory.states(times_s[~tonight])
        warn_of_end(name, forecast, times_s, states)
        view = self.telescope.view(self.looks, states, reduced_mag)
        visible = view.visible & tonight
        seen = view.visible
        covariances = np.full((len(times_s), 3, 3), np.nan)
        covariances[seen] = forecast.trajectory.covariances(times_s[seen])[:, POSITION, POSITION]
        on_sky = sky_covariances(view.directions, view.ranges_m, covariances)
        major, minor, _ = ellipses(on_sky)
        # An orbit without a covariance is taken to be exact.
        sigmas = np.sqrt(np.fmax(np.einsum("nii->ni", on_sky), 0)) * ARCSEC

        half_width = math.radians(self.telescope.field_deg) / 2
        observable = view.observable[tonight]
        chances = chance_in_field(0.0, sigmas[tonight], half_width) * (
            observable & np.roll(observable, -1) & self.whole
        )
        later_sigmas = self._nightly_least(sigmas.max(axis=1), view.observable)[1:]
        risk = _risk(chances.max(), chance_in_field(0.0, later_sigmas[:, None], half_width))
        row = {"object": name, **self._status(self._nightly_least(major, seen)), "probability": chances.max()}
        row |= {"risk": risk, "reason": _obstacle(view, visible)}
        age_days = np.clip((times_s[0] - forecast.last_seen_s) / DAY, *_AGES_DAYS)

        faintness = view.dimming_mag + view.extinction_mag
        chosen = view.observable & tonight if observable.any() else visible
        findable = chosen & ~(major > max(self._limit_arcsec, major[chosen].min()))
        best = int(np.where(findable, faintness, np.inf).argmin())
        position = equatorial_columns(view.directions[[best]], view.rates[[best]])
        row |= {column: values[0] for column, values in position.items()}
        row |= {"elevation_deg": view.elevations_deg[best], "sigma_major_arcsec": major[best]}
        row |= {"station": self.looks.stations[best], "mag": reduced_mag + view.dimming_mag[best]}
        [row["flags"]] = forecast.flags(times_s[[best]], states[[best]], covariances[[best]])
        times = format_utc([times_s[best], times_s[visible].min(), times_s[visible].max()])
        row |= zip(("best_time_utc", "first_utc", "last_utc"), (text[:19] for text in times), strict=True)
        appeal = _appeal(major[tonight], minor[tonight], faintness[tonight])
        motion = view.directions[tonight], view.rates[tonight]
        return Outlook(row, risk * age_days, *motion, sigmas[tonight], chances, appeal)

    @property
    def _limit_arcsec(self) -> float:
        return self.telescope.field_deg * 3600 / 2 / SIGMAS

    def _nightly_least(self, values: Floats, counted: Flags) -> Floats:
        """The least of the `counted` values of each night from tonight on; NaN for a night without any."""
        least = np.full(self.nights + 1, np.nan)
        np.fmin.at(least, self.looks.nights[counted], values[counted])
        return least

    def _status(self, least: Floats) -> dict[str, Any]:
        """From each night's `least` major sigma. The nights that are left end with the last chance before a loss."""
        if np.isnan(least[0]):
            return {"status": UNKNOWN}
        if least[0] > self._limit_arcsec:
            return {"status": LOST, "nights_left": 0, "cause": _TOO_UNCERTAIN}
        lost = np.flatnonzero(least > self._limit_arcsec).min(initial=len(least))
        left = int(np.flatnonzero(least[:lost] <= self._limit_arcsec)[-1]) + 1
        leaves = lost - left >= _GONE_NIGHTS
        if lost == len(least) and not leaves:
            return {"status": SAFE}
        return {"status": AT_RISK, "nights_left": left, "cause": _LEAVES if leaves else _TOO_UNCERTAIN}


def _risk(chance: float, later_chances: Floats) -> float:
    """By how much the chance of finding an object is expected to fall, if it waits for a later night.

    After a wait, it is sought on the next night on which it can be observed.
    """
    chances = np.append(chance, later_chances)
    seen = np.flatnonzero(np.isfinite(chances))
    leaves = len(later_chances) - seen[-1] >= _GONE_NIGHTS
    beyond = chances[seen[-1]] * (1 - _LEAVING_LOSS * leaves)
    waits = np.arange(1, len(chances))
    at_next = np.append(chances[seen], beyond)[np.searchsorted(seen, waits)]
    return max(chance - float(np.average(at_next, weights=_PASSED_OVER**waits)), 0.0)


def _appeal(major_arcsec: Floats, minor_arcsec: Floats, faintness_mag: Floats) -> Floats:
    """A factor for each slot that favours a bright object, and a wide ellipse, of which a visit removes the most.

    An object that was always observed at one time of night would have its orbit fixed at one point only.
    """
    axes = np.nan_to_num([major_arcsec, minor_arcsec])
    information = np.log(np.hypot(1, axes / _NOISE_ARCSEC)).sum(axis=0)
    return np.exp(_INFORMATION_WEIGHT * information - _BRIGHTNESS_WEIGHT * np.nan_to_num(faintness_mag))


def _obstacle(view: View, visible: Flags) -> str:
    """What keeps an object from being observed at any of the times at which it is `visible`, if anything does."""
    if view.observable[visible].any():
        return ""
    return "too faint" if view.too_faint[visible].all() else "too near the Moon"
