"""`pixelpsf-download`: fetch STDPSF grids and HST frames from STScI."""

from functools import partial
from pathlib import Path

from omegaconf import DictConfig

from pixelpsf.analysis.options import as_names
from pixelpsf.commands import archives
from pixelpsf.commands.launch import launch, to_dict
from pixelpsf.commands.terminal import JobFailed, one_line_errors, say
from pixelpsf.errors import InputError, require_range


def download(config: DictConfig) -> None:
    """Download each requested file. A failure is reported, and the other downloads continue."""
    with one_line_errors():
        options, output = to_dict(config), Path(config.output).expanduser()
        timeout = config.timeout
        require_range("timeout", timeout, 0.01, 86_400)
        fetches = [
            partial(archives.fetch_grid, name, output / "templates", config.grid_url, timeout)
            for name in as_names(options["grids"])
        ]
        for name in as_names(options["frames"]):
            where = (output / "frames", config.mast_url, timeout)
            fetches.append(partial(archives.fetch_frame, name, config.product, *where))
            if config.epsfs:
                fetches.append(partial(archives.fetch_epsfs, name, output / "epsfs", timeout))
        if not fetches:
            raise InputError("nothing to download: give grids=[...] or frames=[...]")
    failures = 0
    for fetch in fetches:
        try:
            with one_line_errors():
                path, fetched = fetch()
                say(f"{'Downloaded' if fetched else 'Already there:'} {path}")
        except JobFailed:
            failures += 1
    if failures:
        raise JobFailed(f"{failures} downloads failed")


def main() -> None:
    launch(download, "download")
