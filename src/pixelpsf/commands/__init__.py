"""The command line, which is the only code that knows Hydra.

`sample`, `train` and `download` each hand a task function to `launch`. There `arguments` turns the
shell's words into Hydra overrides, and Hydra composes a config from `conf/` and calls the task. The
task builds the dataclasses of `pixelpsf.options` from that config, which checks every value, and
only then imports the numerical libraries. `help` writes --help and the hints for mistyped options,
`terminal` prints messages and progress, and `tracking` opens wandb runs. `archives` fetches files
for `download`, and `data_sources` builds what `train` learns from.
"""
