# Measured templates, with focus changes and diffraction spikes from optics.
# It takes the options of `optics` too, as +source.NAME=VALUE.
_target_: pixelpsf.prior.templates.options.Mixed
input: ${input}
held_out: 0.15
breathing_microns: 2.5  # standard deviation of the secondary mirror's despace
camera: null  # by default, the one whose grid the templates have
wavelength_nm: null  # by default, the camera's F814W, F606W (HRC) or F160W (IR)
n_templates: 400
seed: ${seed}
