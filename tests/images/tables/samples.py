"""The same two stars in every format."""

import io

import numpy as np
from astropy.io import fits
from astropy.table import Table

from pixelpsf.images.tables.positions import read_positions

PIXELS = {"x": [10.5, 30], "y": [1020.25, 40]}
SKY = {"ra": [150.25, 9.75], "dec": [-2.5, -0.25]}


def written(columns, kind, **options):
    stream = io.BytesIO() if kind in ("fits", "votable") else io.StringIO()
    Table(columns).write(stream, format=kind, **options)
    content = stream.getvalue()
    return content if isinstance(content, bytes) else content.encode()


def cds(columns, rows):
    rule = "-" * 80 + "\n"
    return (
        f"Title: Two stars\n{'=' * 80}\nByte-by-byte Description of file: stars.dat\n{rule}"
        f"   Bytes Format Units  Label  Explanations\n{rule}{columns}{rule}{rows}"
    ).encode()


def hst1pass(letters, rows):
    header = " ".join(f"....{letter}...." for letter in letters)
    return f"#  ARG0001: OUT={letters}\n# (01)  x -- x and y raw\n#{header}\n#\n{rows}".encode()


def dolphot(*starts):
    rest = " 1.02 85.1 -0.01 0.02 135 0.003 1 5021.7 31.2" + " 0.05" * 11
    return "".join(f"{start}{rest}\n" for start in starts).encode()


def with_units(columns, **units):
    return Table(columns, units=units)


VIZIER = (
    "#RESOURCE=yCat\n#Column\tRA_ICRS\t(F9.5)\tRight ascension (ICRS) at Ep=2016.0\t[ucd=pos]\n"
    "#Column\tRADEcor\t(F7.4)\tCorrelation of ra and dec\t[ucd=stat]\n\n"
    "Name\tRA_ICRS\tDE_ICRS\n \tdeg\tdeg\n----\t-------\t-------\n"
    "a\t150.250\t-02.500\n \t009.750\t-00.250\n\n"
)
IN_PIXELS = {
    "csv": written(PIXELS, "ascii.csv"),
    "ecsv": written(PIXELS, "ascii.ecsv"),
    "fits": written(PIXELS, "fits"),
    "rdb": written(PIXELS, "ascii.rdb"),
    "rst": written(PIXELS, "ascii.rst"),
    "barred": written(PIXELS, "ascii.fixed_width") + b"# the end\n",
    "markdown": b"|x|y|\n|:--|--:|\n|10.5|1020.25|\n|30|40|\n",
    "latex": written(PIXELS, "ascii.latex"),
    "aastex": written(PIXELS, "ascii.aastex"),
    "ipac of names alone": b"|   x|      y|\n 10.5 1020.25\n   30      40\n",
    "ds9": b"# Region file format: DS9\nimage\ncircle(11.5,1021.25,5)\npoint(31,41) # point=x\n",
    "sextractor": b"#   1 NUMBER  Id\n#   2 X_IMAGE  x [pixel]\n#   3 Y_IMAGE  y [pixel]\n"
    b"1 11.5 1021.25\n2 31 41\n",
    "daophot": b"#K IRAF = NOAO version %-23s\n#\n#N ID XCENTER YCENTER \\\n"
    b"#U ## pixels pixels \\\n#F %-4d %-10.3f %-10.3f\n#\n#N MAG\n#U magnitudes\n#F %-12.3f\n#\n"
    + b"%-79s\\\n15.461\n" % b"1   11.500    1021.250"
    + b"%-79s\\\n16.000\n" % b"2   31.000    41.000",
    "hst1pass": hst1pass("xymq", "  11.5 1021.25 -12.6 0.03\n  31.0   41.00  -9.2 0.07\n"),
    "dolphot": dolphot("0 1 11.00 1020.75", "0 1 30.50 40.50"),
}
ON_SKY = {
    "votable": written(SKY, "votable"),
    "binary votable": written(SKY, "votable", tabledata_format="binary2"),
    "ipac": written(SKY, "ascii.ipac"),
    "vizier": VIZIER.encode(),
    "radians": written(
        with_units({k: np.radians(v) for k, v in SKY.items()}, ra="rad", dec="rad"), "ascii.ecsv"
    ),
    "cds": cds(
        "   1-  6 F6.2   deg    RAdeg  Right ascension\n"
        "   8- 12 F5.2   deg    DEdeg  Declination\n",
        "150.25 -2.50\n  9.75 -0.25\n",
    ),
    "sexagesimal cds": cds(
        "".join(
            f"  {span:>6} {kind}  ---  {name}  Part\n"
            for span, kind, name in zip(
                ["1-2", "4-5", "7-8", "10", "11-12", "14-15", "17-18"],
                ["I2", "I2", "I2", "A1", "I2", "I2", "I2"],
                ["RAh", "RAm", "RAs", "DE-", "DEd", "DEm", "DEs"],
                strict=True,
            )
        ),
        "10 01 00 -02 30 00\n00 39 00 -00 15 00\n",
    ),
}
SAMPLES = IN_PIXELS | ON_SKY


def read(folder, content, **options):
    (folder / "stars").write_bytes(content)
    return read_positions(folder / "stars", **options)


def assert_the_two_stars(positions):
    for name, values in (SKY if positions.on_sky else PIXELS).items():
        np.testing.assert_allclose(positions.columns[name], values, rtol=1e-12)


def fits_declaring(**cards):
    content = SAMPLES["fits"]
    for key, value in cards.items():
        start = content.rindex(key.ljust(8).encode() + b"=")
        content = content[:start] + str(fits.Card(key, value)).encode() + content[start + 80 :]
    return content
