# @package _global_
source:
  _target_: pixelpsf.prior.templates.options.Optics
  # The camera comes from a frame's headers, or a preset, or the options below, which always win.
  frame: ${input}
  camera: null  # any key of docs/cameras.md, such as acs_hrc, wfc3_ir or miri
  pixel_scale: null  # arcsec; or [x, y]
  skew: null  # degrees by which the pixel axes are closer than a right angle
  spider_angle: null  # degrees from the y axis; random if no camera gives it
  diffusion: null  # [least, most] charge diffusion, Gaussian sigma in pixels
  wavelength_nm: null
  bandwidth: null  # full width over wavelength; 0.25 if no camera gives it
  passband: null  # [[nm, throughput], ...], in place of the last two
  pupil: null  # FITS transmission image spanning `diameter`, in place of the drawn pupil
  n_templates: 1000
  seed: ${seed}
  # HST's. With a JWST camera, those that you leave alone become JWST's.
  telescope:
    _target_: pixelpsf.prior.templates.options.Telescope
    diameter: 2.4  # metres
    obscuration: 0.33  # of the diameter
    spiders: 4
    spider_width: 0.0264  # metres
    pads: true  # HST's three mirror supports
    segmented: false  # JWST's 18 hexagons and three struts, in place of a round mirror
    clearp: false  # NIRISS's central obstruction and three vanes; on for its long filters
    # Standard deviations of the RMS wavefront error of each Zernike term.
    focus_nm: 25.0
    astigmatism_nm: 15.0
    coma_nm: 12.0
    trefoil_nm: 10.0
    spherical_nm: 12.0
    higher_orders_nm: 2.5
    polish_nm: 18.0  # mirror zones and roughness
    jitter_mas: 8.0  # at most
    halo: 0.06  # at most this fraction of the light is scattered by 1 to 3 pixels

# The optics vary enough, and a flip or a large turn would undo the pixels' skew.
augment:
  flip: false
  scale: 0.03
  rotation: 3.0
  skew: 1.0
  blur: 0.15
  ripple: 0.08  # for what the optics leave out
