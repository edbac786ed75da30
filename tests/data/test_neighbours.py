import numpy as np
import pytest

import envbayes as eb
from envbayes.data import neighbours
from envbayes.data.neighbours import as_edges, lattice_steps, numbered


def test_lattices_have_the_pairs_they_should():
    assert len(eb.Neighbours.lattice(3, 4).pairs) == 17
    assert len(eb.Neighbours.lattice(3, 4, diagonal=True).pairs) == 29
    gapped = eb.Neighbours.on_lattice([0, 0, 0, 1, 5], [0, 1, 3, 3, 5])
    assert gapped.pairs.tolist() == [[0, 1], [2, 3]]
    assert gapped.n_islands == 3
    assert lattice_steps(np.array([0.5, 0.1, 0.2, 0.1], "f4")).tolist() == [4, 0, 1, 0]
    assert lattice_steps(np.array([0, 1, 2.6])) is None


def test_a_band_on_the_globe_crosses_the_date_line():
    # Along the equator, a degree is 111.2 km.
    lon, lat = [179.5, -179.5, 181.5, 0], [0, 0, 0, 0]
    assert eb.Neighbours.within(lon, lat, 112, geographic=True).pairs.tolist() == [[0, 1], [1, 2]]
    assert not len(eb.Neighbours.within(lon, lat, 111, geographic=True).pairs)


def test_too_many_pairs_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setattr(neighbours, "MOST_PAIRS", 100)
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
