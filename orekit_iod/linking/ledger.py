"""Which of the competing tracks stand: each tracklet in at most one, with the greatest total evidence."""

from collections.abc import Callable, Iterable, Sequence

from orekit_iod.linking.survey import Group, Track

_MARGIN = 1e-3  # of the score: more than two fits of one group differ by


class Ledger:
    """A local search for the best packing of tracks.

    A track takes the tracklets that it wants if its score, with the scores of what is left of its rivals, exceeds
    theirs now. That one move covers winning a contested tracklet, merging duplicates and displacing a false object.
    Losers wait in `reserve`, and `settle` hears them again, so that being found first is no advantage.
    """

    def __init__(self, least: int, weigh: Callable[[Sequence[Track]], list[Track]]) -> None:
        self.least, self._weigh = least, weigh
        self.owner: dict[int, Group] = {}
        self.standing: dict[Group, Track] = {}
        self.reserve: dict[Group, Track] = {}
        self._weighed: dict[Group, Track] = {}

    def restore(self, standing: Iterable[Track], reserve: Iterable[Track]) -> None:
        for track in standing:
            self._admit(track)
        self.reserve = {track.members: track for track in reserve}

    def offer(self, tracks: Iterable[Track]) -> bool:
        """Let each track, best first, challenge those that stand. Returns whether any won."""
        pending, changed = [track for track in tracks if len(track.members) >= self.least], False
        while pending:
            waiting, wanted = [], dict[Group, Track]()
            for track in sorted(pending, key=lambda track: (-track.score, track.members)):
                if track.members in self.standing or not track.score > 0:
                    continue
                self.reserve[track.members] = track
                rivals = [
                    self.standing[group] for group in sorted({self.owner.get(k, ()) for k in track.members} - {()})
                ]
                rests = self._rests(rivals, track.members)
                if not _may_win([track, *rests], rivals):
                    continue
                if unknown := {rest.members: rest for rest in rests if rest.members not in self._weighed}:
                    wanted |= unknown
                    waiting.append(track)
                else:
                    changed |= self._challenge(track, rivals, [self._weighed[rest.members] for rest in rests])
            self._weigh_all(wanted.values())
            pending = waiting
        return changed

    def settle(self) -> None:
        """Hear the reserve, and the free part of each track in it, until nothing changes."""
        while True:
            self.reserve = {
                group: track
                for group, track in self.reserve.items()
                if len({self.owner.get(k) for k in group}) > 1 or group[0] not in self.owner
            }
            parts = {
                part.members: part
                for track in self.reserve.values()
                for part in self._rests([track], [k for k in track.members if k in self.owner])
            }
            self._weigh_all(part for part in parts.values() if part.members not in self._weighed)
            if not self.offer([*self.reserve.values(), *(self._weighed[group] for group in parts)]):
                self._weighed.clear()
                return

    def _rests(self, tracks: Sequence[Track], taken: Sequence[int]) -> list[Track]:
        """What is left of each track without the tracklets `taken`, where that is enough for an object."""
        rests = (track._replace(members=tuple(k for k in track.members if k not in taken)) for track in tracks)
        return [rest for rest in rests if len(rest.members) >= self.least]

    def _weigh_all(self, tracks: Iterable[Track]) -> None:
        self._weighed.update((track.members, track) for track in self._weigh(list(tracks)))

    def _challenge(self, track: Track, rivals: list[Track], rests: list[Track]) -> bool:
        winners = [track, *(rest for rest in rests if rest.score > 0)]
        if sum(winner.score for winner in winners) < sum(rival.score for rival in rivals) + _MARGIN:
            return False
        for rival in rivals:
            self.reserve[rival.members] = self.standing.pop(rival.members)
            for k in rival.members:
                del self.owner[k]
        for winner in winners:
            self._admit(winner)
        return True

    def _admit(self, track: Track) -> None:
        self.standing[track.members] = track
        self.reserve.pop(track.members, None)
        self.owner.update(dict.fromkeys(track.members, track.members))


def _may_win(challengers: Sequence[Track], rivals: Sequence[Track]) -> bool:
    """A count that spares most fits: an orbit costs about as much evidence as two tracklets bring."""
    return sum(len(track.members) - 2 for track in challengers) + 1 >= sum(len(track.members) - 2 for track in rivals)
