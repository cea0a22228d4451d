"""Where the data that ships with the package lies."""

from pathlib import Path


def bundled(name: str) -> Path:
    """`data/<name>`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return (package if (package / "data").is_dir() else package.parent) / "data" / name


def example_folder() -> Path:
    """The folder of the simulated example: `observations.csv`, `stations.csv`, and the truth."""
    return bundled("examples")
