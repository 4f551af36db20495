"""Rows of physical units, which loggers and oscilloscopes write under the columns' names.

Such a row is all words, as the row of names is. But names differ from each other and are seldom blank, whereas units
repeat, may be blank, and come from a small vocabulary. The vocabulary need not be complete: half of a row is enough.
"""

import re
from collections.abc import Sequence

from gpssm_torch.io.rows import is_value, is_word

# Case matters in symbols, or many short names would be units.
_SYMBOL = r"""
    (?: [kmcdhµμunpMG]?                                 # an SI prefix. Micro has two code points, or is typed as u
        (?:s|V|A|m|g|N|W|Wh|J|Pa|Hz|K|l|L|bar|mol|Ohm|Ω|S|T|F|Nm|VA|var)
      | h|hr|d|t|rad|ft|in|lbf?|gal                     # these take no prefix
      | (?:°|º|[Dd]eg(?:ree)?s?[ _]?) [CFK]?            # °C, its look-alike ºC, degF, Deg C
      | C|%|‰
    )
    (?: \^?-?\d | [²³] )?                               # a power: m^2, s-1, m³
"""
_SPELLED_OUT = r"""
    (?i: (?:milli|micro|kilo)?
         (?:sec(?:ond)?|min(?:ute)?|hour|day|volt|amp(?:ere)?|watt|met(?:er|re)|count|newton|lit(?:er|re)) s?
       | rpm|pp[mb]|psi[ag]?|dB\w?|lu?x|mph|cfs|gpm|atm|torr|mmHg|NTU|PSU|RH
       | %\s?\w+                                        # %RH, % vol
       | a\.?u\.?                                       # arbitrary units
       | celsius|kelvin|percent|unitless
       | sequence                                       # an oscilloscope's column of sample numbers
    )
"""
_FACTOR = rf"(?:{_SYMBOL}|{_SPELLED_OUT})"
_FIELD_FORMAT = r"\d+[sdn]"  # the USGS's RDB files give a width, and string, date or number: 15s, 20d, 14n
_UNIT = re.compile(
    rf"""
    [\[(] .* [\])]                                      # anything in brackets: [l/s], (°C)
    | (?:1/)? {_FACTOR} (?:[/*·. ]{_FACTOR})*           # products and ratios: 1/min, m/s^2, N·m
    | TS|RN                                             # Campbell's TOA5 files: time stamp and record number,
    | Avg|Smp|Tot|Max|Min|Std|WVc                       # and in a further row, how each column was aggregated
    | {_FIELD_FORMAT}
    | (?i: [ymdhs]{{2,4}} (?:[-/.: ][ymdhs]{{2,4}})+ )  # the format of a time column: dd.mm.yyyy, hh:mm:ss
    """,
    re.VERBOSE,
)
_NO_UNIT = re.compile(rf"|-|1|TS|RN|{_FIELD_FORMAT}")  # what stands in a row of units, and is no use on a plot's axis


def are_units(cells: list[str]) -> bool:
    """Whether these cells, one above each column of values, are units."""
    words = [cell for cell in cells if is_word(cell)]
    if not words or any(map(_is_reading, cells)):
        return False
    if len(set(words)) < len(words):
        return True
    num_known = sum(_UNIT.fullmatch(word) is not None for word in words)
    num_blank = len(cells) - len(words)
    if num_blank > 1:  # a row of names leaves at most its index blank, so little more evidence is needed
        return num_known > 0
    return 2 * num_known >= len(words)


def _is_reading(cell: str) -> bool:
    """A ratio has the unit 1 or (1), which would otherwise pass for a number."""
    return is_value(cell) and cell != "1" and not cell.startswith("(")


def units_by_label(labels: Sequence[str | int], cells: list[str]) -> dict[str | int, str]:
    """The units, without brackets, of the columns that have one in this row of units."""
    units = {}
    for label, cell in zip(labels, cells, strict=False):
        unit = cell.strip("[]() ")
        if not _NO_UNIT.fullmatch(unit):
            units[label] = unit
    return units
