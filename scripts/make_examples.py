"""Write the example survey of `data/examples/`: python scripts/make_examples.py"""

from orekit_iod.core.resources import bundled
from orekit_iod.formats.observations.stations import stations_csv
from orekit_iod.formats.text.output import write_file
from orekit_iod.simulation.population import Population
from orekit_iod.simulation.result import Simulation
from orekit_iod.simulation.survey import simulate


def example_survey() -> Simulation:
    fragments = [Population("fragments", 1, amr_m2_kg=amr) for amr in (2, 9, 24)]
    return simulate([Population("kept", 3), Population("drifting", 2), *fragments], seed=2)


if __name__ == "__main__":
    survey = example_survey()
    files = {
        "observations.csv": survey.observations.to_frame().drop(columns=["sigma_arcsec", "object"]),
        "truth_tracklets.csv": survey.truth_tracklets,
        "truth_objects.csv": survey.truth_objects,
    }
    for name, table in files.items():
        write_file(bundled("examples") / name, table, overwrite=True)
    write_file(bundled("examples") / "stations.csv", stations_csv(survey.observations.stations), overwrite=True)
    print(survey.summary())
