import pytest
from hypothesis import given
from hypothesis import strategies as st

from orekit_iod import InputError
from orekit_iod.studies.design import KEYS, read_design


def test_the_default_study_covers_the_thesis_with_twenty_pairs_a_cell():
    experiments = {experiment.name: experiment for experiment in read_design(None)[0]}
    cells = {(scenario.amr_m2_kg, scenario.revolutions) for scenario in experiments["grid"].scenarios}
    assert cells >= {(amr, turns) for amr in (0.01, 0.1, 1) for turns in (0, 1, 2)}
    assert all(experiment.settings["pairs"] >= 20 for experiment in experiments.values())


def test_the_printed_default_is_the_default(cli, tmp_path):
    status, text = cli("study", "--show-default")
    (tmp_path / "copy.toml").write_text(text, encoding="utf-16", newline="\r\n")
    assert status == 0
    assert read_design(tmp_path / "copy.toml")[0] == read_design(None)[0]


def test_an_experiment_overrides_the_top_and_the_caller_overrides_both():
    design = {"seed": 1, "methods": "direct", "experiment": {"a": {}, "b": {"seed": 2, "pairs": 3, "e": [0, "0..0.1"]}}}
    a, b = read_design(design, pairs=7)[0]
    assert [scenario.seed for scenario in a.scenarios + b.scenarios] == [1, 2, 2]
    assert (a.settings["pairs"], b.settings["pairs"], b.settings["methods"]) == (7, 7, ["direct"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('seed = 1\nmethods = ["gauss"]', ["line 2", '"methods"', '"gauss"', '"bisection", ']),
        (
            "[experiment.a]\npairs = 2\n[experiment.b]\npairs = 0",
            ["line 4", '"pairs" in [experiment.b]', "1 to 100000"],
        ),
        ("revolution = [1]", ["line 1", 'Did you mean "revolutions"?', "amr_m2_kg, "]),
        ("[experiments.a]\npairs = 2", ['Did you mean "experiment"?']),
        ("revolutions = [1.5]", ['"revolutions"', "whole number from 0 to 30"]),
        ("pairs = true", ['"pairs"', "whole number"]),
        ("amr = [0.1, 1]", ['"amr"', '"known", "unknown"']),
        ("amr_m2_kg = [-1]", ['"amr_m2_kg"', "0 to 200"]),
        ("amr_m2_kg = [1, 1.0]", ['"amr_m2_kg"', "twice"]),
        ("e = [[0, 0.1]]", ['"e"', "LOW..HIGH"]),
        ("e = nan", ['"e"', "0 to 0.95"]),
        ("e = 0..0.3", ["line 1", "e = 0..0.3", "quotes"]),
        ("transfer_deg = [20]", ['"transfer_deg"', "0 and 180"]),
        ("propagators = []", ['"propagators"', '"dsst"']),
        ("[[experiment]]\npairs = 2", ["[experiment.NAME]"]),
        ('[experiment."../x"]', ['"../x"', "file names"]),
        ("pairs = 100000\nrevolutions = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10]", ["limit"]),
    ],
)
def test_a_faulty_file_gets_the_key_and_the_allowed_values(cli, tmp_path, text, words):
    (tmp_path / "study.toml").write_text(text)
    status, output = cli("study", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert status == 2
    assert [word for word in ["study.toml", *words] if word not in output] == []
    assert not (tmp_path / "out").exists()


PLAIN = st.booleans() | st.integers() | st.floats() | st.text("0123456789.,-", max_size=8) | st.dates()


@given(st.sampled_from(list(KEYS)), PLAIN | st.lists(PLAIN, max_size=2) | st.dictionaries(st.just("x"), PLAIN))
def test_any_value_is_taken_or_refused_by_its_key(key, value):
    try:
        (experiment,), _ = read_design({key: value})
    except InputError as error:
        assert f'"{key}"' in error.cause
    else:
        assert experiment.settings[key] in (value, [value])
