"""`orekit-iod export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from orekit_iod.cli.options import OrekitData, Output
from orekit_iod.cli.terminal import progress_bars, say


def export(
    folder: Annotated[Path, Argument(metavar="DIR", help="Results of correlate, catalog or fit.")],
    output: Output,
    data: OrekitData,
    formats: Annotated[
        list[str] | None,
        Option("--format", metavar="NAME", help="opm, oem, omm or tle. Repeatable. [default: all but omm]"),
    ] = None,
    objects: Annotated[
        list[str] | None,
        Option(
            "--object", metavar="NAME", help="An object, or a pair as FIRST+SECOND; may be repeated. [default: all]"
        ),
    ] = None,
    start: Annotated[
        str | None, Option(metavar="UTC", help="Start of the OEM and of the TLE's fit. [default: the orbit's epoch]")
    ] = None,
    stop: Annotated[str | None, Option(metavar="UTC", help="Their end. [default: 3 days after the start]")] = None,
    step_s: Annotated[float | None, Option(help="Step of the OEM, in s. [default: 900, less on fast orbits]")] = None,
    covariance_every: Annotated[int, Option(min=1, help="Give the OEM a covariance for every so many states.")] = 4,
    propagator: Annotated[str, Option(metavar="NAME", help="auto, compiled, numerical or dsst.")] = "auto",
) -> None:
    """Write saved orbits as CCSDS OPM and OEM with covariance, and as fitted TLEs or OMMs."""
    from orekit_iod.products.export import FORMATS, export_orbits

    output.check()
    with progress_bars() as progress:
        result = export_orbits(
            folder,
            formats=formats or FORMATS,
            objects=objects or None,
            start_utc=start,
            stop_utc=stop,
            step_s=step_s,
            covariance_every=covariance_every,
            propagator=propagator,
            progress=progress,
        )
    result.save(output.out, overwrite=output.overwrite)
    say(f"{result.summary()}\nFiles are in {output.out}; exports.csv lists them.")
