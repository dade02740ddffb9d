"""Which of a run's exposures are fitted together."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images.dataset import is_dataset, read_dataset
from pixelpsf.images.reading import Described, describe_image
from pixelpsf.instruments import instrument_named
from pixelpsf.options.calibration import Calibration

# More add little to each other. With a limit, cost and memory are linear in the exposures.
MOST_TOGETHER = 8


def describe(sources: dict[str, Path], calibration: Calibration) -> dict[str, Described]:
    """The frames whose headers can be read. The others will fail in their turn."""
    described = {}
    for name, path in sources.items():
        with suppress(InputError, OSError):
            if is_dataset(path):
                dataset = read_dataset(path)
                described[name] = Described(dataset.exposure, dataset.geometry)
            else:
                described[name] = describe_image(path, calibration)
    return described


def group_exposures(frames: dict[str, Described]) -> list[list[str]]:
    """Those of one known camera and filter, in even runs by their dates.

    An unknown camera may be on the ground, where each exposure has its own seeing.
    """
    alike = defaultdict(list)
    for name in sorted(frames, key=lambda name: (frames[name].exposure.epoch or 0, name)):
        exposure = frames[name].exposure
        if instrument_named(exposure.detector) and exposure.filter and not exposure.resampled:
            alike[exposure.detector, exposure.module, exposure.filter].append(name)
    return [
        sorted(part.tolist())
        for names in alike.values()
        if len(names) > 1
        for part in np.array_split(names, -(-len(names) // MOST_TOGETHER))
    ]
