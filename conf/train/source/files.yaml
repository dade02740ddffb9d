_target_: pixelpsf.prior.templates.options.Files
input: ${input}
held_out: 0.15  # fraction of the detector whose templates are reserved for validation
