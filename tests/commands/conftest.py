import pytest

from pixelpsf.psf.layout import GridLayout
from tests.helpers import write_grid


@pytest.fixture(scope="session")
def small_grid(tmp_path_factory):
    """An STDPSF grid of nine templates, in place of ACS/WFC's ninety."""
    nodes = (-1, 511, 1023)
    return write_grid(tmp_path_factory.mktemp("grid") / "grid.fits", GridLayout(nodes, nodes))
