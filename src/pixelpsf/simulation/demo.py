"""The demo's frame."""

from pathlib import Path

from pixelpsf.io.fits import write_fits
from pixelpsf.prior.prior import Prior
from pixelpsf.simulation.fields import defocused
from pixelpsf.simulation.frames import Contents, simulate_frame

_CONTENTS = Contents((200, 400), stars=8, galaxies=2, pairs=1, cosmic_rays=60)


def write_demo_frame(prior: Prior, folder: Path) -> Path:
    """A small two-chip frame whose true PSF is the prior's mean field, out of focus."""
    path = folder / "simulated" / "demo_flt.fits"
    if not path.exists():
        hdus, _ = simulate_frame(defocused(prior.mean_at, 0.08), _CONTENTS, seed=1)
        write_fits(path, hdus)
    return path
