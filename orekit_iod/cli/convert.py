"""`orekit-iod convert`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from orekit_iod.cli.inputs import Inputs
from orekit_iod.cli.options import OrekitData
from orekit_iod.cli.terminal import say


def convert(
    inputs: Inputs,
    out: Annotated[Path, Option(metavar="FILE", help="The file to write: .csv, .tdm, .xml or .psv; .gz packs it.")],
    data: OrekitData,
    format: Annotated[
        str | None,
        Option(metavar="NAME", help="csv, tdm (KVN), xml (TDM in XML) or psv (ADES). [default: by the file's name]"),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace that file if it exists.")] = False,
) -> None:
    """Write observations of any format as one CSV, TDM or ADES file.

    With --stations, their conventions are applied and the horizon is checked. Every line left out is listed.
    """
    from orekit_iod.formats.observations.files import write_observations
    from orekit_iod.formats.text.notes import LOGGED_NOTES

    observations = inputs.read(orbiting=True, require_stations=False)
    write_observations(observations, out, format=format, overwrite=overwrite)
    for note in observations.notes[LOGGED_NOTES:]:
        logging.getLogger(__name__).warning(note)
    table = observations.table
    say(f"Wrote {len(table):,} observations in {table['tracklet'].nunique():,} tracklets to {out}")
