import numpy as np
import pytest

import irmm_jax as irmm
from irmm_jax.analysis.inference.sobol import sobol_indices

TIMES = np.array([0.5, 2, 10])


def test_the_jacobian_over_a_grid_against_a_closed_form():
    """Smooth grains have T_t = exp(-(1 - α²)τ/6)."""
    grid = dict(alpha=[0.2, 0.5], beta=-1, theta=[1, 2], times=TIMES)
    raw = irmm.sensitivity("relax", ["alpha", "theta"], ["temp_trans", "theta"], **grid)
    relative = irmm.sensitivity("relax", ["alpha", "theta"], "temp_trans", elasticity=True, **grid)
    assert raw.d_temp_trans_d_alpha.dims == ("alpha", "theta", "time")
    assert abs(raw.d_temp_trans_d_alpha - raw.temp_trans * raw.alpha * raw.time / 3).max() < 1e-12
    assert abs(raw.d_theta_d_theta - raw.theta_t / raw.theta).max() < 1e-12
    assert abs(relative.dln_temp_trans_dln_alpha - raw.alpha**2 * raw.time / 3).max() < 1e-12


def test_a_divergent_member_has_no_derivative_rather_than_zero():
    result = irmm.sensitivity("hcs", outputs=["a20", "theta"], alpha=0.4, beta=[-0.9, 0])
    assert np.isnan(result.d_a20_d_beta).values.tolist() == [True, False]
    assert np.isfinite(result.d_theta_d_kappa).all()


def test_sobol_indices_of_the_ishigami_function():
    def ishigami(x):
        return np.atleast_2d(np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2)

    first, second = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8
    joint = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    exact = {"first_order": [first, second, 0], "total": [first + joint, second, joint]}
    result, *_ = sobol_indices(lambda x: ishigami(np.pi * (2 * x - 1)), 3, 2048, 0.999, 0)
    for kind, shares in exact.items():
        shares = np.array(shares) / (first + second + joint)
        assert np.all((result[f"{kind}_low"] < shares) & (shares < result[f"{kind}_high"]))
        assert np.all(result[f"{kind}_high"] - result[f"{kind}_low"] < 0.06)


def test_sobol_indices_against_time():
    """For smooth grains θ(0) has no effect on T_t, and nothing has any at τ = 0."""
    ranges = {"alpha": (0, 1), "theta": (1, 2)}
    result = irmm.sobol("relax", ranges, ["temp_trans", "temp_rot"], 64, beta=-1, times=[0, 1, 2])
    np.testing.assert_allclose(result.total.sel(time=2), np.eye(2), atol=0.05)
    assert np.isnan(result.total[0, :, 0]).all()
    assert np.all(result.status[0, :, 0] == irmm.Status.ARBITRARY)


def test_sobol_indices_of_an_output_that_sometimes_diverges():
    result = irmm.sobol("hcs", {"alpha": (0.4, 1), "beta": (-0.9, 1)}, ["a20", "zeta"], 64)
    assert result.status[:, 0].values.tolist() == [irmm.Status.DIVERGENT, 0]
    assert np.isnan(result.total[:, 0]).values.tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: irmm.sensitivity("hcs", "alpah", alpha=1, beta=0), "did you mean alpha"),
        (lambda: irmm.sensitivity("beta0", outputs="a20", alpha=1), "not an output of beta0"),
        (lambda: irmm.sobol("hcs", {"alpha": (0, 1.1)}, beta=0), "alpha = 1.1"),
        (lambda: irmm.sobol("hcs", {"alpha": (0, 1)}, samples=100, beta=0), "power of two"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_sobol_indices_of_outputs_whose_squares_leave_the_floats(scale):
    """The variances of x and 2y are as 1 to 4."""
    indices, *_ = sobol_indices(lambda p: scale * (p[:1] + 2 * p[1:]), 2, 256, 0.95, 0)
    np.testing.assert_allclose(indices["total"], [[0.2, 0.8]], atol=0.01)
