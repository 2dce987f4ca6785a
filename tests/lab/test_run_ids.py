"""Offline runs and a master in one folder never give out the same run id."""

import pytest

from modcool_artiq import Lab
from modcool_artiq.lab.folder import Folder


def test_without_a_master_the_ids_count_from_0(tmp_path):
    names = [Lab(tmp_path).run("InitialiseCrate").file.name for _ in range(2)]
    assert names == ["000000000-InitialiseCrate.h5", "000000001-InitialiseCrate.h5"]
    assert not (tmp_path / "last_rid.pyon").exists()


@pytest.mark.parametrize(
    ("content", "first"),
    [
        (b"-1\n", 100_000_000),
        (b"41\n", 100_000_000),
        (b"99999999\n", 200_000_000),
        (b"100000007\n", 200_000_000),
        (b"", 100_000_000),
        (b"\xff", 100_000_000),
        (b"9" * 30, 100_000_000),
    ],
)
def test_beside_a_master_the_ids_are_far_beyond_its_own(tmp_path, content, first):
    folder = Folder(tmp_path)
    assert folder.new_rid() == 0
    (tmp_path / "last_rid.pyon").write_bytes(content)
    assert [folder.new_rid(), folder.new_rid()] == [first, first + 1]
    assert (tmp_path / "last_rid.pyon").read_bytes() == content


@pytest.mark.artiq
def test_artiqs_counter_never_repeats_an_offline_id_even_after_losing_its_file(tmp_path):
    from artiq.master.rid_counter import RIDCounter

    def run_offline():
        return int(Lab(tmp_path).run("InitialiseCrate").file.name.split("-")[0])

    cache = tmp_path / "last_rid.pyon"
    rids = [run_offline()]
    for _ in range(2):
        counter = RIDCounter(str(cache), str(tmp_path / "results"))
        rids += [run_offline(), counter.get(), counter.get()]
        cache.unlink()
    assert rids == [0, 100_000_000, 1, 2, 200_000_000, 100_000_001, 100_000_002]
