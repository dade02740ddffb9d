import pytest

from pixelpsf import InputError
from pixelpsf.prior.options import Architecture, Augmentation, Model, Schedule, TrainingSettings


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        (Architecture, {"depth": 7}, "model.network.depth must be a whole number from 1 to 6"),
        (Augmentation, {"probability": 2}, "augment.probability must be a number from 0 to 1"),
        (Augmentation, {"flip": "no"}, "augment.flip must be true or false"),
        (Model, {"rank": 2.5}, "model.rank must be a whole number"),
        (Schedule, {"epochs": 0}, "schedule.epochs must be a whole number from 1"),
        (TrainingSettings, {"seed": -1}, "^seed must be"),
    ],
)
def test_a_value_out_of_range_is_refused_by_its_options_name(kind, options, cause):
    with pytest.raises(InputError, match=cause):
        kind(**options)
