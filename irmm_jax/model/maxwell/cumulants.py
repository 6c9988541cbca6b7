"""The four cumulants, and the linear equations that they obey in an isotropic gas."""

from collections.abc import Mapping, Sequence

from ...core.arithmetic import Matrix
from ...core.checks import Values
from ...core.polynomial import total
from ..names import CUMULANTS
from .coefficients import CoefficientTable
from .hierarchy import FOURTH, axial

# The paper's equation for the cumulants lacks this matrix: in truth A da/dτ + M a = -L.
MASS = ((1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 3 / 5, 0), (0, 0, 1 / 3, 5 / 6))

# With ⟨V²⟩ = ⟨ω²⟩ = 1, the fourth moments are MAXWELLIAN + TO_MOMENTS a.
MAXWELLIAN = (5 / 3, 5 / 3, 1, 1 / 3)
TO_MOMENTS = ((5 / 3, 0, 0, 0), (0, 5 / 3, 0, 0), (0, 0, 1, 0), (0, 0, 1 / 3, 5 / 6))
TO_CUMULANTS = ((3 / 5, 0, 0, 0), (0, 3 / 5, 0, 0), (0, 0, 1, 0), (0, 0, -2 / 5, 6 / 5))


def transform(matrix: Sequence[Sequence[float]], vector: Sequence[Values]) -> list[Values]:
    """Multiply a vector by a constant sparse matrix."""
    return [
        total(x if k == 1 else k * x for k, x in zip(row, vector, strict=True) if k)
        for row in matrix
    ]


def transform_rows(matrix: Sequence[Sequence[float]], other: Matrix) -> Matrix:
    """Multiply a matrix from the left by a constant sparse matrix."""
    columns = [transform(matrix, column) for column in zip(*other, strict=True)]
    return list(zip(*columns, strict=True))


def cumulants_of(scaled: Mapping[str, Values]) -> dict[str, Values]:
    """Return the cumulants, from fourth moments in units where ⟨V²⟩ = ⟨ω²⟩ = 1."""
    excess = [scaled[name] - value for name, value in zip(FOURTH, MAXWELLIAN, strict=True)]
    return dict(zip(CUMULANTS, transform(TO_CUMULANTS, excess), strict=True))


def moments_of(cumulants: Sequence[Values]) -> dict[str, Values]:
    """Return the scaled fourth moments. This is the inverse of `cumulants_of`."""
    excess = transform(TO_MOMENTS, cumulants)
    return {name: x + value for name, x, value in zip(FOURTH, excess, MAXWELLIAN, strict=True)}


def cumulant_system(
    table: CoefficientTable, heaters: Mapping[str, Values] | None = None
) -> tuple[Matrix, list[Values]]:
    """Return A⁻¹M and A⁻¹L, for coefficients and heating in units where ⟨V²⟩ = ⟨ω²⟩ = 1."""
    hierarchy = axial(heated=heaters is not None)
    known = {"v2": 1.0, "w2": 1.0, **(heaters or {})}

    def source(name: str) -> Values:
        """Sum the terms of a rate that contain no fourth moment and do not vanish by isotropy."""
        return total(
            coefficient(table) * known[monomial[0]] * known[monomial[-1]] ** (len(monomial) - 1)
            for monomial, coefficient in hierarchy.rows[name].items()
            if known.keys() >= set(monomial)
        )

    warming = source("v2"), source("w2")
    decay = []  # of the scaled fourth moments
    for name in FOURTH:
        row = hierarchy.rows[name]
        entries = {other: -row[other,](table) if (other,) in row else 0.0 for other in FOURTH}
        entries[name] += transform([[k / 2 for k in hierarchy.degrees[name]]], warming)[0]
        decay.append(list(entries.values()))

    by_cumulant = [transform(list(zip(*TO_MOMENTS, strict=True)), row) for row in decay]
    offset = [
        transform([MAXWELLIAN], row)[0] - source(name)
        for name, row in zip(FOURTH, decay, strict=True)
    ]
    return transform_rows(TO_CUMULANTS, by_cumulant), transform(TO_CUMULANTS, offset)
