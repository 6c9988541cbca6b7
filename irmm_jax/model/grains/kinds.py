"""The signs that measured grains are not of one kind, as every model here assumes."""

from enum import IntFlag


class Mixture(IntFlag):
    """What a file showed of other kinds of grain. A result records their sum as `mixture`."""

    SIZES = 1
    TEMPERATURES = 2
    PART = 4
    CLUMPS = 8

    def warnings(self) -> list[str]:
        """Return one warning for each sign, for a fit of such data."""
        return [f"{_SEEN[sign]}. {CONSEQUENCE}" for sign in self]


CONSEQUENCE = "The models are of one kind of round grain, so a fitted alpha may be off by 0.05."

_SEEN = {
    Mixture.SIZES: "The data are of a mixture, whose grains differ in size or mass",
    Mixture.TEMPERATURES: "The data are of a mixture, whose types differ in temperature",
    Mixture.PART: "The dump lacked some grains, so the data may be of one part of a mixture",
    Mixture.CLUMPS: "The data are of grains that are joined in clumps",
}
