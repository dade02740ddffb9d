# Measured templates, with focus changes and diffraction spikes added from an optical model. The
# options of optics.yaml are also accepted, as +source.NAME=VALUE.
_target_: pixelpsf.prior.templates.options.Mixed
input: ${input}
held_out: 0.15
breathing_microns: 2.5  # standard deviation of the secondary mirror's axial displacement (despace)
camera: null  # by default, the camera is identified from the templates' grid
wavelength_nm: null  # by default, that of F814W; or of F606W for ACS/HRC, and F160W for WFC3/IR
n_templates: 400
seed: ${seed}
