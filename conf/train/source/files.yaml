_target_: pixelpsf.templates.sources.from_files
input: ${input}
held_out: 0.15  # share of the detector kept out of training
