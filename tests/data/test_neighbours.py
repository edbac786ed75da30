import numpy as np
import pytest

import envbayes as eb
from envbayes.data.space import neighbours
from envbayes.data.space.edges import as_edges, by_id, numbered
from envbayes.data.space.neighbours import lattice_steps


def test_lattices_have_the_pairs_they_should():
    assert len(eb.Neighbours.lattice(3, 4).pairs) == 17
    assert len(eb.Neighbours.lattice(3, 4, diagonal=True).pairs) == 29
    gapped = eb.Neighbours.on_lattice([0, 0, 0, 1, 5], [0, 1, 3, 3, 5])
    assert gapped.pairs.tolist() == [[0, 1], [2, 3]]
    assert gapped.n_islands == 3
    assert lattice_steps(np.array([0.5, 0.1, 0.2, 0.1], "f4")).tolist() == [4, 0, 1, 0]
    assert lattice_steps(np.array([0.3, 0.1 + 0.2, 0.4, 0.6])).tolist() == [0, 0, 1, 3]
    assert lattice_steps(np.array([0, 1, 2.6])) is None


def test_a_band_on_the_globe_crosses_the_date_line():
    # Along the equator, a degree is 111.2 km.
    lon, lat = [179.5, -179.5, 181.5, 0], [0, 0, 0, 0]
    assert eb.Neighbours.within(lon, lat, 112, geographic=True).pairs.tolist() == [[0, 1], [1, 2]]
    assert not len(eb.Neighbours.within(lon, lat, 111, geographic=True).pairs)


def test_too_many_pairs_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setattr(neighbours, "MAX_PAIRS", 100)
    with pytest.raises(eb.InputError, match=r"4,950 pairs.*Shorten"):
        eb.Neighbours.within(np.arange(100), np.zeros(100), 1000)


def test_edges_keep_their_ids_and_count_once(tmp_path):
    (tmp_path / "edges.csv").write_text("From;To\n007;7\n7;007\n7;b\n")
    edges = eb.read_edges(tmp_path / "edges.csv", "from", "to")
    assert numbered(edges, np.array(["b", "7", "007", "c"])).pairs.tolist() == [[0, 1], [1, 2]]
    with pytest.raises(eb.InputError, match="007 are not among the sites"):
        numbered(edges, np.array(["b", "7"]))
    with pytest.raises(eb.InputError, match="its own neighbour"):
        as_edges([(1, 2), (3, 3)])


@pytest.mark.parametrize(
    ("text", "sites"),
    [
        ("0 4 map key\nb 2\n007 c\n007 1\nb\nd 0\n\nc 1\nb\n", ["007", "b", "c", "d"]),
        ("4\r\n0 1\r\n1\r\n1 2\r\n0 2\r\n3 0\r\n2 1\r\n1", ["1", "2", "3", "4"]),  # by row
        ("4\n1 1\n2\n2 2\n1 3\n3 1\n2\n4 0\n\n", ["a", "b", "c", "d"]),
        ("4\n1 1\n4\n4 2\n1 3\n3 1\n4\n2 0\n\n", ["3", "4", "1", "2"]),  # ids come first
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_gal_files_name_ids_or_rows(tmp_path, text, sites, encoding):
    (tmp_path / "map.txt").write_bytes(text.encode(encoding))
    edges = by_id(as_edges(eb.read_edges(tmp_path / "map.txt")), np.array(sites))
    assert numbered(edges, np.array(sites)).pairs.tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3\n1 1\n2\n2 1\n1\n", "has 2 records, but its first line says 3"),
        ("2\n1 2\n2\n2 1\n1\n", "line 2: gives 1 2 neighbours, but the next line lists 1"),
        ("2\n1 1\n2\n2 1\n9\n", "9 have no record"),
        ("2\n1 1\n2\n1 1\n2\n", "line 4: 1 is listed twice"),
    ],
)
def test_broken_gal_files(tmp_path, text, message):
    (tmp_path / "map.gal").write_text(text)
    with pytest.raises(eb.InputError, match=message):
        eb.read_edges(tmp_path / "map.gal")
