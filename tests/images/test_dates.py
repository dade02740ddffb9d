"""The length and the midpoint of an exposure, as different observatories record them."""

import pytest
from astropy.io import fits

from pixelpsf.images.dates import exposure_length, mid_exposure, timing_warning
from pixelpsf.images.header import Cards

START, END = "2017-12-20T01:36:00", "2017-12-20T01:37:00"


def header(cards):
    made = fits.Header()
    made.update(cards)
    return Cards.from_header(made)


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE-OBS": "2017-12-19T18:36:00.000-0700", "MJD-OBS": 58107.067},
        {"DATE-OBS": START},
        {"DATE-OBS": "2017-12-19T18:36:00", "MJD-OBS": 58107.0666667},
        {"DATE-OBS": "2017-12-20", "TIME-OBS": "01:36:00"},
        {"DATE-OBS": "2017/12/20", "UT": "1:36:00.0"},
        {"DATE-AVG": "2017-12-20T01:36:30Z", "DATE-OBS": "2017-12-20T01:00:00"},
        {"JD": 2458107.5666667},
        {"EXPSTART": 58107.0666667, "EXPEND": 58107.0673611},
        {"DATE-OBS": "2017-12-20T01:36:37", "TIMESYS": "TAI"},
        {"DATE-OBS": START + "Z", "TIMESYS": "TDB"},
        # Stacks with gaps.
        {"MJD-OBS": 58107.0570139, "MJD-END": 58107.0770139},
        {"EXPSTART": 2458107.5570139, "EXPEND": 2458107.5770139},
        {"DATE-OBS": "2017-12-20T01:30:00", "DATE-END": "2017-12-20T01:43:00"},
        {"DATE-OBS": START, "DATE-END": "2017-12-19T00:00:01"},
        # The more precise of two.
        {"MJD": 58107, "DATE-OBS": START},
        {"JD": 2458108.0, "DATE-OBS": START},
        {"MJD-OBS": 58107.0666667, "DATE-OBS": "2017-12-20T00:00:00"},
        # Comments overrule keywords.
        {"DATE-OBS": (END, "UT at end of exposure")},
        {"DATE-OBS": (END, "UT at end of exposure"), "MJD-OBS": 58107.0673611},
        {"DATE-OBS": "2017-12-20", "UT": ("01:37:00", "time when the shutter closed")},
        {"JD": (2458107.5670139, "Julian date at mid-exposure")},
        {"DATE-OBS": (START, "start of exposure; DATE-END has the end")},
    ],
)
def test_the_middle_of_an_exposure_is_read_in_utc(cards):
    assert (mid_exposure(header(cards), 60) - 58107) * 86400 == pytest.approx(5790, abs=0.02)


def test_a_date_without_a_time_of_day_gives_no_middle():
    assert mid_exposure(header({"DATE-OBS": "2017-12-20"}), 60) is None


@pytest.mark.parametrize(
    "cards",
    [
        {"EXP_TIME": 1800},
        {"EXPOSURE": (1800 / 86400, "[d] time on source")},
        {"EXPOSURE": 1800 / 86400, "TIMEUNIT": "d"},
        {"EXPOSURE": (30, "Exposure time minutes")},
        {"EXPTIME": (1.8e6, "exposure (ms)")},
        {"EXPTIME": (1800, "[s] from 3 days of data"), "TIMEUNIT": "d"},
        {"EXPTIME": 1800, "TIMEUNIT": "d"},
        {"EXPTIME": 0, "ITIME": 180, "COADDS": 10},
    ],
)
def test_the_length_is_read_in_seconds(cards):
    assert exposure_length(header(cards)) == pytest.approx(1800)


def test_only_a_lone_start_or_end_gets_a_warning():
    assert "mjd is its start" in timing_warning(header({"DATE-OBS": START}), None)
    assert "mjd is its end" in timing_warning(header({"DATE-END": END}), None)
    enough = [({"DATE-OBS": START}, 60), ({"DATE-OBS": START, "DATE-END": END}, None), ({}, None)]
    assert [timing_warning(header(cards), seconds) for cards, seconds in enough] == [""] * 3
