"""The pixels and passbands of cameras, for templates from optics."""

from dataclasses import dataclass, replace

import numpy as np

from pixelpsf.conventions import Array
from pixelpsf.files import PathLike, open_fits
from pixelpsf.frames.reading import instrument_names, read_geometry, science_hdus


@dataclass(frozen=True)
class Camera:
    """Attributes:
    pixel_scale: arcsec along x and y.
    skew: degrees by which the pixel axes are closer than a right angle on the sky.
    spider_angle: degrees from the y axis to a spider; None if unknown.
    diffusion: range of the charge diffusion's sigma, in pixels.
    bandwidth: full width of the passband over its wavelength.
    """

    pixel_scale: tuple[float, float] | None = None
    skew: float = 0.0
    spider_angle: float | None = None
    diffusion: tuple[float, float] = (0.1, 0.5)
    wavelength_nm: float | None = None
    bandwidth: float = 0.25
    detector: str | None = None
    filter: str | None = None

    @property
    def pixel_matrix(self) -> Array:
        """Arcsec on the sky for a step along (x, y), with the sky's second axis along y."""
        assert self.pixel_scale is not None
        (x, y), skew = self.pixel_scale, np.radians(self.skew)
        return np.array([[x * np.cos(skew), 0], [x * np.sin(skew), y]])


# Scales and skews are those of the distortion in the cameras' headers, at mid-chip.
CAMERAS = {
    "acs_wfc": Camera((0.0499, 0.0503), 3.9, 0.0, (0.25, 0.5), 805, 0.28, "ACS/WFC"),
    "acs_hrc": Camera((0.0284, 0.0248), 5.8, 0.0, (0.25, 0.5), 589, 0.39, "ACS/HRC"),
    "wfc3_uvis": Camera((0.0398, 0.0398), 3.6, 45.0, (0.2, 0.45), 803, 0.29, "WFC3/UVIS"),
    "wfc3_ir": Camera((0.1354, 0.1210), 0.2, 45.0, (0.18, 0.4), 1537, 0.19, "WFC3/IR"),
}


def camera_of_frame(path: PathLike) -> Camera:
    """The preset of a frame's detector, with the pixel shape and passband of its headers."""
    with open_fits(path) as hdus:
        hdu = next(iter(science_hdus(hdus).values()))
        detector, filter_name = instrument_names(hdus, hdu)
        geometry = read_geometry(hdus, hdu)
        pivot, width = (hdu.header.get(k, hdus[0].header.get(k)) for k in ("PHOTPLAM", "PHOTBW"))
    camera = next((c for c in CAMERAS.values() if c.detector == detector), Camera())
    camera = replace(camera, detector=detector, filter=filter_name, wavelength_nm=None)
    if geometry.wcs is not None:
        y, x = np.array(geometry.shape)[:, None] / 2
        along_x, along_y = geometry.pixel_matrix(x, y)[0].T
        scale = float(np.linalg.norm(along_x)), float(np.linalg.norm(along_y))
        skew = np.degrees(np.arcsin(along_x @ along_y / np.prod(scale)))
        camera = replace(camera, pixel_scale=scale, skew=float(skew))
    if pivot:
        camera = replace(camera, wavelength_nm=pivot / 10)
    if pivot and width:  # PHOTBW is an RMS width.
        camera = replace(camera, bandwidth=min(float(np.sqrt(12) * width / pivot), 0.8))
    return camera
