"""Size limits for position tables.

A small file can decompress to, or declare, a table that would exhaust the memory.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from xml.parsers import expat

import yaml

from pixelpsf.errors import InputError
from pixelpsf.io.unpacking import UNPACKING_ERRORS, open_unpacked

MAX_BYTES = 100 * 2**20
MAX_ROWS = 1_000_000
MAX_REGIONS = 100_000
MAX_LINE_LENGTH = 100_000
# Maximum number of header lines, of XML elements outside the data rows, or of FITS extensions.
MAX_HEADER = 10_000
_MAX_YAML_NODES = 10 * MAX_HEADER
# Maximum of (number of rows) x (bytes in the widest row), as parsers pad all rows to that width.
_MAX_PADDED_BYTES = 2 * MAX_BYTES
# Bytes per value for VOTable data types. Types that are not listed are counted as one byte.
_VOTABLE_BYTES = {"short": 2, "int": 4, "float": 4, "long": 8, "double": 8, "doubleComplex": 16}


def require_at_most(count: float, limit: int, things: str) -> None:
    """Raise InputError if `count` exceeds `limit`. `things` names what was counted, e.g. "rows"."""
    if count > limit:
        raise InputError(f"a position table may have at most {limit:,} {things}")


def require_size(rows: int, width: int) -> None:
    """Raise InputError if a table has too many rows, or too many bytes at `width` bytes per row."""
    require_at_most(rows, MAX_ROWS, "rows")
    if max(rows, 1) * width > _MAX_PADDED_BYTES:
        raise InputError(
            f"{rows:,} rows of {width:,} bytes are over {_MAX_PADDED_BYTES // 2**20} MB; "
            "remove all columns except the positions"
        )


def read_bytes(path: Path) -> bytes:
    """Read a file, decompressing gzip, bzip2 or xz. Raise InputError if it exceeds MAX_BYTES."""
    try:
        # Zip archives are not unpacked, because a zipped table is probably a spreadsheet (.xlsx).
        with open_unpacked(path, unzip=False) as (stream, _):
            raw = stream.read(MAX_BYTES + 1)
    except PermissionError:
        raise InputError("no permission to read the file") from None
    except (OSError, EOFError, *UNPACKING_ERRORS) as error:
        raise InputError(f"the file is truncated or corrupt ({error})") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"a position table may be at most {MAX_BYTES // 2**20} MB, unpacked")
    return raw


def check_powers(text: str) -> None:
    """Raise InputError for a unit with a huge exponent, which astropy would evaluate slowly."""
    if power := re.search(r"(?:\*\*|\^|10(?<![\w.]10)[+(]) ?[(+]{0,2}\d{7}", text):
        raise InputError(f"the power in {power[0]!r} is too large for a unit")


def check_yaml(text: str) -> None:
    """Raise InputError if a YAML header would have too many nodes with its aliases expanded."""
    count, unclosed = 0, []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, yaml.SafeLoader):
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append((event.anchor, count))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = unclosed.pop()
            sizes[anchor] = count - start + 1
        require_at_most(count, _MAX_YAML_NODES, "values in its header")


@dataclass
class _VOTableSize:
    """Callbacks for the expat XML parser that total a VOTable's rows and its bytes per row."""

    elements: int = 0
    rows: int = 0
    declared_rows: int = 0
    width: int = 0
    stream_width: int = 0
    streamed_rows: float = 0
    in_stream: bool = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        self.in_stream = name == "STREAM"
        self.rows += name == "TR"
        self.elements += name not in ("TR", "TD")
        require_at_most(self.elements, MAX_HEADER, "XML elements outside its rows")
        if name == "TABLE":
            self.declared_rows += abs(int(attributes.get("nrows", 0)))
            self.stream_width = 0
        elif name in ("FIELD", "PARAM"):
            shape = attributes.get("arraysize", "1")
            length = math.prod(int(side) for side in shape.split("x") if "*" not in side)
            width = abs(length) * _VOTABLE_BYTES.get(attributes.get("datatype", ""), 1)
            self.width += width
            if name == "FIELD":  # A variable-length array takes at least its four-byte length.
                self.stream_width += 4 if "*" in shape else width
        elif self.in_stream and ("href" in attributes or not self.stream_width):
            raise InputError("the VOTable refers to external rows or columns; save them inline")

    def text(self, text: str) -> None:
        if self.in_stream:  # The stream is base64, which encodes 3 bytes in 4 characters.
            self.streamed_rows += len(text.strip()) * 3 / 4 / self.stream_width


def check_votable(xml: bytes) -> None:
    """Raise InputError if a VOTable is too large or links to external data, before it is loaded."""
    size, parser = _VOTableSize(), expat.ParserCreate()
    parser.StartElementHandler, parser.CharacterDataHandler = size.start, size.text
    parser.Parse(xml, True)
    require_size(max(size.declared_rows, size.rows + int(size.streamed_rows)), size.width)
