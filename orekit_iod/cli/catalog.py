from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from typer import Option

from orekit_iod.cli.head_start import compile_together, java_beside
from orekit_iod.cli.inputs import Inputs
from orekit_iod.cli.options import AssumptionsFile, Bounds, Forces, OrekitData, Output, Scheduler, Workers
from orekit_iod.cli.terminal import progress_bars, say
from orekit_iod.core.errors import InputError
from orekit_iod.core.region import Region


@dataclass(frozen=True)
class HighBounds(Bounds):
    region: Annotated[
        str,
        Option(
            metavar="NAME",
            help="Orbits to consider: high, geo, thesis, meo or heo. [default: high, or geo with bounds]",
        ),
    ] = ""

    def model(self) -> Region:
        return Bounds.model(replace(self, region=self.region or "geo"))


def catalog(
    inputs: Inputs,
    bounds: HighBounds,
    forces: Forces,
    data: OrekitData,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Folder for the results. [default: that of --update]")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace earlier results in that folder.")] = False,
    update: Annotated[
        Path | None, Option(metavar="DIR", help="Add to this catalogue, whose stations and settings carry over.")
    ] = None,
    replacing: Annotated[
        bool, Option("--replace", help="With --update, replace stored tracklets that the files revise.")
    ] = False,
    tle: Annotated[Path | None, Option(metavar="FILE", help="Name the objects from these TLEs or OMMs.")] = None,
    known: Annotated[
        list[Path] | None,
        Option(metavar="ORBITS", help="Orbits to take names and priors from: a file or a result folder. Repeatable."),
    ] = None,
    min_tracklets: Annotated[
        int | None, Option(min=2, help="Fewest tracklets that make an object. [default: 4, or 3 with good evidence]")
    ] = None,
    propagator: Annotated[
        str | None, Option(metavar="NAME", help="compiled, or auto: compiled, confirmed by numerical. [default: auto]")
    ] = None,
    check_all: Annotated[bool, Option("--check-all", help="Have Orekit check every orbit, not a sample.")] = False,
    assumptions: AssumptionsFile = None,
    restart: Annotated[bool, Option("--restart", help="Discard an unfinished run instead of resuming it.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Link all the tracklets of a survey into objects, with orbits."""
    if (folder := out or update) is None:
        raise InputError("the catalogue needs a folder.", "Give --out a new one, or --update an earlier one.")
    stored = {}
    stations = None
    if update:
        from orekit_iod.storage.catalog_reading import stored_stations
        from orekit_iod.storage.folder import read_results

        stored = read_results(update)[0].get("settings", {})
        stations = stored_stations(update)
    # Options left at their defaults give way to the settings of the catalogue that is updated.
    region = None if bounds == HighBounds() else bounds.model()
    model = None if forces == Forces() else forces.model()
    work = [*inputs.files, *([update / "objects.csv"] if update else [])]
    with java_beside(work, wanted=(propagator or stored.get("propagator", "auto")) == "auto", sampling=not check_all):
        from orekit_iod.linking.satellites import spans_slot_nights
        from orekit_iod.pipelines.catalog import catalog

        if not update:
            Output(folder, overwrite).check()
        observations = inputs.read(default_stations=stations)
        slots = ["slots"] if update or spans_slot_nights(observations) else []
        compile_together(["propagation", "pairs", "filters", *slots], workers)
        with progress_bars() as progress:
            result = catalog(
                observations,
                update=update,
                replace=replacing,
                tle=tle,
                known=known or None,
                min_tracklets=min_tracklets,
                region=region,
                forces=model,
                propagator=propagator,
                check_all=check_all,
                assumptions=assumptions,
                out=folder,
                overwrite=overwrite,
                restart=restart,
                recent=True,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
            )
    say(f"{result.summary()}\nResults are in {folder}")
