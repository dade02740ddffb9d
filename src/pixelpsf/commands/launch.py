"""Starting Hydra for a command, and building objects from the config that it composes."""

import atexit
import functools
import gc
import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import hydra
from hydra._internal.utils import _run_hydra
from hydra.errors import HydraException, InstantiationException
from hydra.main import _get_rerun_conf
from omegaconf import DictConfig, OmegaConf

from pixelpsf.analysis.options import option_group
from pixelpsf.commands.arguments import FLAGS, argument_parser, repeated_overrides, to_overrides
from pixelpsf.commands.help import explain_error, help_text, suggest_option, unused_overrides
from pixelpsf.commands.terminal import JobFailed, say
from pixelpsf.errors import InputError
from pixelpsf.io.files import bundled_folder

T = TypeVar("T")

# The number of allocations between garbage collections. Python's default slows large imports.
_GC_THRESHOLD = 100_000
# Users' own config files may name the classes of the options by these earlier paths.
_MOVED_TARGETS = {
    "pixelpsf.options.sampling.": "pixelpsf.",
    "pixelpsf.options.sources.": "pixelpsf.prior.templates.options.",
    "pixelpsf.options.training.": "pixelpsf.prior.options.",
}


def launch(task: Callable[[DictConfig], Any], command: str) -> None:
    """Run a task on the config that `sys.argv` asks for, once or as a multirun.

    This replaces `hydra.main`, whose argument parser fails on Python 3.14 and later, where argparse
    requires help texts to be strings. Hydra has no public way to use another parser, so this calls
    the same two private functions as `hydra.main`, and pyproject.toml pins Hydra to 1.3.
    """
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)  # This skips a slow garbage collection when Python exits.
    # This variable makes Hydra raise errors for us to report, and not print a traceback.
    os.environ.setdefault("HYDRA_FULL_ERROR", "1")
    hydra.version.setbase("1.3")
    parser = argument_parser()
    args, unknown = parser.parse_known_intermixed_args()
    multirun = args.multirun or "hydra.mode=MULTIRUN" in args.overrides

    @functools.wraps(task)
    def single_run(config: DictConfig) -> Any:
        try:
            return task(config)
        except JobFailed:  # Hydra would add a line of its own to any other exception.
            raise SystemExit(1) from None

    try:
        if unknown:
            typed = unknown[0].partition("=")[0]
            raise InputError(suggest_option(typed, command, args.overrides, FLAGS))
        args.overrides = overrides = to_overrides(args.overrides, command, multirun)
        for warning in (*repeated_overrides(overrides), *unused_overrides(command, overrides)):
            say(warning, "warning")
        if [word for word in sys.argv[1:] if word.startswith("-")] in (["-h"], ["--help"]):
            print(help_text(command, overrides))
        elif args.experimental_rerun:
            single_run(_get_rerun_conf(args.experimental_rerun, overrides))
        else:
            folder = str(bundled_folder("conf") / command)
            _run_hydra(args, parser, task if multirun else single_run, folder, "config")
        return
    except (InputError, JobFailed) as error:  # A launcher may have kept a job's output in a log.
        say(str(error), "error")
    except HydraException as error:
        say(explain_error(error, command, overrides), "error")
    raise SystemExit(1)


def to_dict(node: DictConfig) -> Any:
    """Convert a config node to plain dicts and lists, with its interpolations resolved."""
    return OmegaConf.to_container(node, resolve=True)


def _with_current_targets(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    node = {key: _with_current_targets(value) for key, value in node.items()}
    for old, new in _MOVED_TARGETS.items():
        if str(node.get("_target_")).startswith(old):
            node["_target_"] = new + node["_target_"].removeprefix(old)
    return node


def build(node: DictConfig) -> Any:
    """Instantiate a config node's `_target_`. Its errors are raised without Hydra's wrapper."""
    try:
        return hydra.utils.instantiate(_with_current_targets(to_dict(node)), _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, InputError | OSError):
            raise cause from None
        raise InputError(str(cause).splitlines()[0]) from None


def build_group(kind: type[T], config: DictConfig, group: str, **more: Any) -> T:
    """Build the dataclass `kind` from `config[group]`, which has no `_target_`, and from `more`."""
    return option_group(kind, group, to_dict(config[group]), **more)
