"""How large a table may be. A small file can unpack to, or declare, far more than it holds."""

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
# Lines above the rows, XML elements outside them, or FITS extensions.
MAX_HEADER = 10_000
_MAX_YAML_NODES = 10 * MAX_HEADER
# Rows times the widest row: parsers pad every row to that width.
_MAX_PADDED_BYTES = 2 * MAX_BYTES
# Bytes in a value of each type that has more than one.
_VOTABLE_BYTES = {"short": 2, "int": 4, "float": 4, "long": 8, "double": 8, "doubleComplex": 16}


def require_at_most(count: float, limit: int, things: str) -> None:
    """Raise InputError if a table has more than `limit` of some `things`."""
    if count > limit:
        raise InputError(f"a position table may have at most {limit:,} {things}")


def require_size(rows: int, width: int) -> None:
    """Raise InputError if a table has too many rows, or too many bytes at `width` a row."""
    require_at_most(rows, MAX_ROWS, "rows")
    if max(rows, 1) * width > _MAX_PADDED_BYTES:
        raise InputError(
            f"{rows:,} rows of {width:,} bytes are over {_MAX_PADDED_BYTES // 2**20} MB; "
            "keep only the columns of positions"
        )


def read_bytes(path: Path) -> bytes:
    """Read a table's file, and decompress it if it is gzip, bzip2 or xz.

    Parameters
    ----------
    path : Path
        An existing file.

    Returns
    -------
    bytes
        At most MAX_BYTES; a larger file raises InputError.
    """
    try:
        with open_unpacked(path, unzip=False) as (stream, _):  # A zip archive is a spreadsheet's.
            raw = stream.read(MAX_BYTES + 1)
    except PermissionError:
        raise InputError("no permission to read it") from None
    except (OSError, EOFError, *UNPACKING_ERRORS) as error:
        raise InputError(f"the file is truncated or corrupt ({error})") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"a position table may be at most {MAX_BYTES // 2**20} MB, unpacked")
    return raw


def check_powers(text: str) -> None:
    """Refuse a unit with a huge power of ten, which astropy would work out digit by digit."""
    if power := re.search(r"(?:\*\*|\^|10(?<![\w.]10)[+(]) ?[(+]{0,2}\d{7}", text):
        raise InputError(f"the power in {power[0]!r} is too large for a unit")


def check_yaml(text: str) -> None:
    """Refuse a YAML header that has too many nodes once every alias is written out."""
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
    """Handlers for expat that add up the rows and bytes that a VOTable's tables declare."""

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
            if name == "FIELD":  # An array of any length starts with a four-byte count.
                self.stream_width += 4 if "*" in shape else width
        elif self.in_stream and ("href" in attributes or not self.stream_width):
            raise InputError("the VOTable's rows or columns are kept elsewhere; save it whole")

    def text(self, text: str) -> None:
        if self.in_stream:  # base64
            self.streamed_rows += len(text.strip()) * 3 / 4 / self.stream_width


def check_votable(xml: bytes) -> None:
    """Refuse a VOTable that is too large or links to its rows, before astropy allocates them."""
    size, parser = _VOTableSize(), expat.ParserCreate()
    parser.StartElementHandler, parser.CharacterDataHandler = size.start, size.text
    parser.Parse(xml, True)
    require_size(max(size.declared_rows, size.rows + int(size.streamed_rows)), size.width)
