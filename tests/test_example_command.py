from orekit_iod import example_folder


def test_the_examples_are_copied_but_never_over_a_users_file(cli, tmp_path):
    for _ in range(2):
        assert cli("example", "--out", tmp_path)[0] == 0
    assert (tmp_path / "fortnight.csv").read_bytes() == (example_folder() / "fortnight.csv").read_bytes()

    (tmp_path / "stations.csv").write_text("mine")
    status, said = cli("example", "--out", tmp_path)
    assert status == 2 and "stations.csv" in said
    assert (tmp_path / "stations.csv").read_text() == "mine"
