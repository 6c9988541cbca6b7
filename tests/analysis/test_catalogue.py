"""An entry of the catalogue has its scan, its command, its sensitivity and its plot."""

import numpy as np
import pytest

import irmm_jax as irmm

CROSSING = "--theta 0.1 --temp-trans 2 --second-temp-trans 0.2 --second-theta 9"


@pytest.mark.parametrize(
    ("name", "options", "output"),
    [("shear", "", "pxy"), ("transport", "", "viscosity"), ("crossing", CROSSING, "event_time")],
)
def test_a_calculation_and_its_derivative(command, name, options, output):
    line = f"{options} --alpha 0.499,0.5,0.501 --beta 0.9 --outputs {output}"
    assert command(f"{name} {line} -o values.csv --plot values.png")[0] == 0
    assert command(f"sensitivity --of {name} {line} --wrt alpha -o slopes.nc")[0] == 0
    values, slopes = irmm.load("values.csv")[output], irmm.load("slopes.nc")[f"d_{output}_d_alpha"]
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 0.002, 1e-4)


def test_a_scan_has_pressures_only_with_shear():
    given = dict(alpha=0.8, beta=0.5, times=[2])
    assert "pxy" not in irmm.scan("relax", drag=irmm.Drag(0.1), **given)
    assert irmm.scan("relax", shear=[0, 0.5], **given).pxy.values[:, 0] == pytest.approx(
        [0, -0.59247263]
    )
    scheduled = irmm.scan(
        "relax", shear=irmm.Schedule([5, 6], [0.5, 0, 0]), output="out.zarr", **given
    )
    assert np.isclose(scheduled.pxy[0], -0.59247263)
