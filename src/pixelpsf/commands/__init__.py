"""The command-line programs. This is the only package that uses Hydra.

`sample`, `train` and `download` each pass a task function to `launch`, which converts the command
line to Hydra overrides (`arguments`), composes a config from `conf/`, and calls the task. The task
validates the options before it imports the slow numerical libraries. `help` writes --help and
suggests corrections for mistyped options, `terminal` prints messages and progress, and
`data_sources` builds the training data source.
"""
