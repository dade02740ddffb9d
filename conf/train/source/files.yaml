_target_: pixelpsf.options.sources.Files
input: ${input}
held_out: 0.15  # fraction of the detector kept out of training
