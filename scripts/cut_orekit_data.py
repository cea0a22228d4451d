"""Cut data/orekit-data from a copy of Orekit's public data bundle.

python scripts/cut_orekit_data.py BUNDLE
"""

import argparse
import shutil
from pathlib import Path

TARGET = Path(__file__).resolve().parents[1] / "data" / "orekit-data"
DEGREE = 70
RECORD_BYTES = 8144
RECORDS = 802  # two of header, then 32 days each: to 2060


def find(bundle: Path, name: str) -> Path:
    for path in bundle.rglob(name):
        return path
    raise SystemExit(f"{bundle} holds no {name}. Name an unpacked copy of Orekit's data bundle.")


def cut_gravity(text: str) -> str:
    kept = []
    in_header = True
    for line in text.splitlines():
        words = line.split()
        if in_header:
            kept.append(f"max_degree {DEGREE:20}" if words[:1] == ["max_degree"] else line)
            in_header = words[:1] != ["end_of_head"]
        elif words and int(words[1]) <= DEGREE:
            kept.append(line)
    return "\n".join(kept) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", type=Path)
    bundle = parser.parse_args().bundle
    TARGET.mkdir(parents=True, exist_ok=True)
    for name in ("tai-utc.dat", "itrf-versions.conf"):
        shutil.copyfile(find(bundle, name), TARGET / name)
    with find(bundle, "lnxp1990.440").open("rb") as ephemeris:
        (TARGET / "lnxp1990.440").write_bytes(ephemeris.read(RECORDS * RECORD_BYTES))
    gravity = cut_gravity(find(bundle, "eigen-6s.gfc").read_text(encoding="latin-1"))
    (TARGET / "eigen-6s.gfc").write_text(gravity, encoding="latin-1", newline="\n")


if __name__ == "__main__":
    main()
