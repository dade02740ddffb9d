# @package _global_
source:
  _target_: pixelpsf.prior.templates.options.Optics
  # Camera properties come from the headers of `frame` or from `camera`. Options below override
  # both.
  frame: ${input}
  camera: null  # any key of docs/cameras.md, such as acs_hrc, wfc3_ir or miri
  pixel_scale: null  # arcsec per pixel; one number, or [x, y]
  skew: null  # 90 degrees minus the angle between the pixel axes on the sky
  spider_angle: null  # degrees from the y axis to a spider vane; random if the camera is unknown
  diffusion: null  # [minimum, maximum] Gaussian sigma of the charge diffusion, in pixels
  wavelength_nm: null
  bandwidth: null  # full width divided by wavelength; 0.25 if the camera is unknown
  passband: null  # [[nm, throughput], ...]; replaces wavelength_nm and bandwidth
  pupil: null  # FITS image of the pupil's transmission, `diameter` wide; replaces the model pupil
  n_templates: 1000
  seed: ${seed}
  # The defaults describe HST. For a JWST camera, any value that is not changed is replaced by
  # JWST's.
  telescope:
    _target_: pixelpsf.prior.templates.options.Telescope
    diameter: 2.4  # metres
    obscuration: 0.33  # central obscuration, as a fraction of the diameter
    spiders: 4
    spider_width: 0.0264  # metres
    pads: true  # include HST's three mirror support pads
    segmented: false  # true: JWST's 18 hexagons and three struts, instead of a round mirror
    clearp: false  # add NIRISS's CLEARP obstruction and vanes; automatic for its long-wave filters
    # The standard deviation, among simulated PSFs, of each Zernike term's RMS wavefront error.
    focus_nm: 25.0
    astigmatism_nm: 15.0
    coma_nm: 12.0
    trefoil_nm: 10.0
    spherical_nm: 12.0
    higher_orders_nm: 2.5
    polish_nm: 18.0  # wavefront error from the mirrors' polishing zones and roughness
    jitter_mas: 8.0  # maximum pointing jitter
    halo: 0.06  # maximum fraction of the light that is scattered by 1 to 3 pixels

# Augmentation is mild, because the simulated PSFs already vary, and a flip or a large rotation
# would not preserve the skew of the pixel axes.
augment:
  flip: false
  scale: 0.03
  rotation: 3.0
  skew: 1.0
  blur: 0.15
  ripple: 0.08  # allows for structure that the optical model omits
