"""The collision rate of hard grains at a given density."""

import math

from ...core.arithmetic import Real

DILUTE = 0.05  # the volume fraction up to which density changes only the clock


def volume_fraction_of(density: Real, diameter: Real, dimensions: int) -> Real:
    """Return the fraction of the volume, or of the area, filled at this number density."""
    return math.pi / (2 * dimensions) * density * diameter**dimensions


def free_flight(volume_fraction: Real, dimensions: int) -> Real:
    """Return the length √(T_t/m)/ν in diameters, where ν is the collision rate of a Maxwellian.

    Enskog's factor is that of Carnahan and Starling for spheres, and of Henderson for disks.
    """
    phi = volume_fraction
    enskog = (1 - (1 / 2 if dimensions == 3 else 7 / 16) * phi) / (1 - phi) ** dimensions
    return math.sqrt(math.pi) / ((24 if dimensions == 3 else 8) * phi * enskog)
