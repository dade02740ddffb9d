"""The demo's frame."""

from pathlib import Path

from pixelpsf.io.fits import write_fits
from pixelpsf.prior.prior import Prior
from pixelpsf.simulation.fields import defocused
from pixelpsf.simulation.frames import Contents, simulate_frame


def write_demo_frame(prior: Prior, folder: Path) -> Path:
    """Write the demo's small two-chip frame, unless it is there already.

    Parameters
    ----------
    prior : Prior
        Its mean PSF over the detector, slightly defocused, is the frame's true PSF.
    folder : Path
        The frame goes in its subfolder `simulated`.

    Returns
    -------
    Path
        The FITS file.
    """
    path = folder / "simulated" / "demo_flt.fits"
    if not path.exists():
        contents = Contents((200, 400), stars=8, galaxies=2, pairs=1, cosmic_rays=60)
        hdus, _ = simulate_frame(defocused(prior.mean_at, 0.08), contents, seed=1)
        write_fits(path, hdus)
    return path
