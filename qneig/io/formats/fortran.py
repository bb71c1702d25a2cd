"""Numbers as a Fortran format such as (1P,4E20.12) reads them."""

import re
from dataclasses import dataclass

from qneig.io.formats.stored import quoted

_FORMAT = re.compile(
    r"\((?:(?P<scale>[+-]?\d{1,3})P,?)?(?P<repeat>\d{0,9})\(?(?:(?P<inner_scale>[+-]?\d{1,3})P,?)?"
    r"(?:(?P<gap>\d{1,9})X,)?(?P<kind>I|E[SN]|[EDFG])(?P<width>\d{1,9})(?:\.(?P<decimals>\d{1,3})(?:E\d)?)?\)?\)",
    re.I,
)
_MANTISSA_AND_EXPONENT = re.compile(r"([+-]?[\d.]+)[edq]?([+-]?\d{1,9})?", re.I | re.A)


@dataclass(frozen=True)
class Format:
    """A format that repeats one field. For (kP,nFw.d) the attributes are F, n, w, d and k, in this order."""

    kind: str
    per_line: int
    width: int
    decimals: int
    scale: int

    @classmethod
    def parse(cls, word: str, line: int) -> "Format":
        """Read a format, which stands in brackets and without blanks on the given line."""
        match = _FORMAT.fullmatch(word)
        if not match or not int(match["repeat"] or 1) or not int(match["width"]):
            raise ValueError(f"line {line}: {quoted(word)} is not a Fortran format of the kind (16I5) or (1P,4E20.12)")
        kind, per_line = match["kind"].upper(), int(match["repeat"] or 1)
        width = int(match["gap"] or 0) + int(match["width"])
        if kind == "I":
            return cls(kind, per_line, width, 0, 0)
        return cls(kind, per_line, width, int(match["decimals"] or 0), int(match["inner_scale"] or match["scale"] or 0))

    def cut(self, line: str, count: int) -> list[str]:
        """Return the first `count` fields of a line, without their padding."""
        fields = (line[at * self.width : (at + 1) * self.width].strip() for at in range(count))
        # Old compilers print a blank for the plus sign of an exponent.
        return [re.sub(r"(?<=[EeDd]) ", "+", field) if " " in field else field for field in fields]

    def value(self, field: str) -> float:
        """Return the value of a field that is known to hold a number.

        If the field has no decimal point, its last `decimals` digits are the fraction.
        If it has no exponent, it is divided by ten to the power `scale`.
        """
        match = _MANTISSA_AND_EXPONENT.fullmatch(field)
        if not match:
            return float(field)
        mantissa, exponent = match.groups()
        power = int(exponent) if exponent else -self.scale
        return float(f"{mantissa}e{power if '.' in mantissa else power - self.decimals}")
