"""Maps of currents, winds or waves: a direction and a speed at each site."""

from envbayes.data.readers.vectors.reader import VectorsSource, as_vectors, read_vectors

__all__ = ["VectorsSource", "as_vectors", "read_vectors"]
