"""A user's function wherever a calculation's name may stand, and level sets."""

import shutil

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import irmm_jax as irmm
from irmm_jax import Status


def decay(rate, times, start=1.0):
    term, saveat = diffrax.ODETerm(lambda t, y, _: -rate * y), diffrax.SaveAt(ts=times)
    ys = irmm.diffeqsolve(term, diffrax.Tsit5(), 0, times[-1], 0.05, start, saveat=saveat).ys
    return {"y": ys, "last": ys[-1]}


def test_a_study_with_diffeqsolve_is_a_scan_that_resumes():
    given = dict(rate="0:1:6", times=[1, 2], output="a.zarr", chunk=2)
    whole = irmm.scan(decay, **given)
    np.testing.assert_allclose(whole.y, np.exp(-whole.rate * whole.time), 1e-8)
    assert whole["last"].dims == ("rate",) and whole.start == 1 and not whole.status.any()
    shutil.rmtree("a.zarr/y/c/1")
    xarray.testing.assert_identical(
        irmm.scan(lambda rate, times, start=1.0: decay(rate, times, start), **given), whole
    )


@pytest.mark.parametrize("kind", ["constant", "array", "callback"])
def test_a_store_is_not_resumed_under_another_function(kind):
    def function(k):
        def by_numpy(x):
            return jax.pure_callback(lambda x: k * x, x, x, vmap_method="expand_dims")

        table = k * np.arange(5000.0)
        forms = dict(constant=lambda x: k * x, array=lambda x: (table * x).sum(), callback=by_numpy)
        return forms[kind]

    for _ in range(2):
        assert irmm.scan(function(2), x=[0, 1], output="a.zarr").value[1] > 0
    with pytest.raises(FileExistsError, match="the function is another"):
        irmm.scan(function(3), x=[0, 1], output="a.zarr")


def test_names_options_tables_and_statuses():
    def study(alpha, gain, model="maxwell"):
        state = irmm.hcs(irmm.Gas(alpha, -0.7), model=model)
        return {"cost": gain * state.a20, "pair": [alpha, gain], "status": state.status}

    result = irmm.scan(
        study, points={"alpha": [0.6, 0.9], "name": ["a", "b"]}, gain=[1, 2], model="maxwell"
    )
    assert result.pair.dims == ("member", "gain", "pair_axis_0")
    assert result.status.values.tolist() == [[Status.DIVERGENT] * 2, [0, 0]]
    assert result.cost[1, 1] == pytest.approx(2 * float(irmm.hcs(irmm.Gas(0.9, -0.7)).a20))
    expected = irmm.scan(
        lambda a, b: {"s": a + b, "p": a * b}, a=[1, 2], b=[3, 4, 5], output="a.csv"
    )
    xarray.testing.assert_equal(irmm.load("a.csv"), expected)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (lambda x, y: x, dict(x=[1, 2]), "needs y"),
        (lambda gain: gain, dict(gian=[1, 2]), "did you mean gain"),
        (lambda x: {"y": 1j * x}, dict(x=1), "dict of real arrays"),
        (lambda x: irmm.hcs(irmm.Gas(x, 0)), dict(x=1), "dict of real arrays"),
        (lambda x: x, dict(x=1, backend="xla"), "chooses its own back end"),
    ],
)
def test_bad_functions(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        irmm.scan(function, **arguments)


def test_its_derivatives_and_its_sobol_indices():
    slopes = irmm.sensitivity(lambda x, k: {"y": k * x**2}, x=[1, 2, 3], k=5)
    np.testing.assert_allclose([slopes.d_y_d_x, slopes.d_y_d_k], [[10, 20, 30], [1, 4, 9]])
    ranges = {"x": (0, 1), "z": f"1:{np.exp(2)}:log", "w": (0, 1)}
    indices = irmm.sobol(
        lambda x, z, w: jnp.where(w > 0.5, jnp.nan, x + jnp.log(z)), ranges, missing="skip"
    )
    np.testing.assert_allclose(
        [indices.total[0], indices.first_order[0]], [[0.2, 0.8, 0]] * 2, atol=0.01
    )
    assert not indices.status.any() and (indices.missing == 8 * 1024 * 5 / 2).all()


def test_sobol_indices_of_an_overshoot_that_is_often_absent():
    given = "overshoot", {"beta": (0, 1), "theta": (0.01, 100, "log")}, "height", 64
    assert (irmm.sobol(*given, alpha=0.8, watch="a02").status == Status.NO_EVENT).all()
    assert np.isfinite(irmm.sobol(*given, alpha=0.8, watch="a02", missing=0).total).all()


def test_a_skewed_output_is_uncertain(caplog):
    indices = irmm.sobol("relax", {"alpha": (0, 1), "beta": (-1, 1)}, "theta", times=[10, 50])
    assert indices.status[0, 0].values.tolist() == [Status.SUCCESS, Status.UNCERTAIN]
    assert "skewed" in caplog.text


def test_a_level_set_of_the_slowest_rate_is_the_threshold(command):
    found = irmm.level_set("hcs", "mu_min", 0, {"beta": (-0.999, 1)}, alpha="0:0.9:10")
    assert found.beta.dims == ("alpha", "root") and not found.status.any()
    np.testing.assert_allclose(found.beta[:, 0], irmm.beta0(found.alpha.values), 1e-12)
    line = "level --of hcs --quantity a20 --level 0.1,1000 --beta -1:1 --alpha 0.5:1:6"
    assert command(f"{line} -o a.csv --plot a.png")[0] == 0
    roots = irmm.load("a.csv")
    run = irmm.hcs(irmm.Gas(roots.alpha.values[:, None, None], roots.beta.fillna(0).values))
    is_root = roots.beta.notnull().values
    assert is_root[:5, 1, 0].all()  # which lie a hair's breadth from the pole
    np.testing.assert_allclose((run.a20 / roots.level.values[:, None])[is_root], 1, 1e-7)


@pytest.mark.parametrize(
    ("function", "roots"),
    [
        (lambda x: jnp.sin(10 * np.pi * x + 0.5), (np.arange(1, 11) - 0.5 / np.pi) / 10),
        (lambda x: (x - 0.3) * (x - 0.300001), [0.3, 0.300001]),
        (lambda x: x * (x - 1), [0, 1]),
        (lambda x: 1 / (x - 0.3), []),
        (lambda x: 1 / (x - 0.3) - 1e4, [0.3001]),
        (lambda x: jnp.where(x > 0.3, 1.0, -1.0) + x / 2, []),
        (lambda x: jnp.sqrt(x - 0.3) - 0.001, [0.300001]),
        (lambda x: (x - 0.3) ** 3, [0.3]),
    ],
)
def test_every_root_and_nothing_else(function, roots):
    found = irmm.level_set(function, "value", 0, {"x": (0, 1)})
    np.testing.assert_allclose(found.x.dropna("root"), roots, atol=1e-10)
    assert found.status == (Status.SUCCESS if len(roots) else Status.NO_EVENT)


def test_a_level_set_along_time_on_a_log_range_and_a_plateau():
    """Smooth grains cool as exp(-τ/8)."""
    given = dict(alpha=0.5, beta=-1, times=[8, 16], output="a.zarr")
    found = irmm.level_set("relax", "temp_trans", 1, {"temp_trans": (1e-3, 1e3, "log")}, **given)
    np.testing.assert_allclose(found.temp_trans[:, 0], np.exp([1, 2]), 1e-12)
    flat = irmm.level_set(lambda x: jnp.maximum(x, 0.5), "value", 0.5, {"x": (0, 1)})
    assert flat.status == Status.ARBITRARY and flat.x.isnull().all()


def test_maps_with_contours_scales_and_level_sets():
    data = irmm.scan("hcs", alpha="0.1:1:9", beta="-0.9:1:9", kappa=[0.2, 0.4])
    lines = irmm.level_set(
        "hcs", "a20", 0.1, {"beta": (-0.9, 1)}, alpha="0.1:1:9", kappa=[0.2, 0.4]
    )
    options = dict(facets="kappa", contours=[0.5, 1], scale="log", level_sets=lines)
    figure = irmm.plot(data, outputs="theta", **options)
    first, second = figure.axes[:2]
    assert {x.get_text() for x in first.texts} <= {"0.5", "1"} and first.texts
    assert type(second.collections[0].norm).__name__ == "LogNorm"
    drawn = second.lines[0].get_ydata()
    assert set(drawn[np.isfinite(drawn)]) == set(lines.beta[:, 1, 0].dropna("alpha").values)
    own = xarray.DataArray([[np.nan, 1], [2, 3]], dims=("x", "y"), name="cost")
    assert irmm.plot(own).axes and irmm.plot(own, scale="linear").axes[0].get_title() == "cost"
