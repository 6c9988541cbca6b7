"""A reduced scan gives what xarray makes of the whole one."""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import irmm_jax as irmm
from irmm_jax import Status
from irmm_jax.scans.reductions import OPERATIONS

GRID = dict(alpha="0.1:1:5", beta="-0.9:1:7", theta=[0.1, 1, 10], times=[0, 1, 5])


def by_xarray(x, steps, skips=False):
    for dim, operation in steps.items():
        if operation.startswith("arg"):
            x = getattr(x, operation.replace("arg", "idx"))(dim, skipna=True).where(
                skips or x.notnull().all(dim)
            )
        else:
            x = getattr(abs(x) if operation == "absmax" else x, operation.removeprefix("abs"))(
                dim, skipna=skips
            )
    return x


def holed(a, b, c, times):
    """A function that is NaN in a corner of its grid."""
    y = jnp.sin(7 * a + 3 * b * times + c * c)
    return {"y": jnp.where((a > 0.6) & (b + c > 1.2), jnp.nan, y), "first": y[1]}


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 24))]
)
def test_any_order_of_reductions_with_any_size_of_chunk(seed):
    rng = np.random.default_rng(seed)
    grid = dict(a="0:1:5", b="0:1:7", c="0:1:3", times=[0.5, 1, 2])
    dims = rng.permutation(["a", "b", "c", "time"])[: rng.integers(1, 5)].tolist()
    steps = {dim: str(rng.choice(OPERATIONS)) for dim in dims}
    missing, chunk = [None, "skip", -3.0][seed % 3], rng.choice([None, 2, 4, 10, 50])
    whole = irmm.scan(holed, **grid)
    found = irmm.scan(holed, **grid, reduce=steps, missing=missing, chunk=chunk)
    for name in ("y", "first"):
        x = whole[name].fillna(missing) if missing == -3 else whole[name]
        expected = by_xarray(x, {d: steps[d] for d in steps if d in x.dims}, missing == "skip")
        xarray.testing.assert_allclose(found[name], expected, 1e-12, 1e-14)
    is_missing, over = whole.status != 0, [dim for dim in dims if dim != "time"]
    if missing is None:
        np.testing.assert_array_equal(found.status, Status.NOT_FINITE * is_missing.any(over))
    else:
        np.testing.assert_array_equal(found.missing, is_missing.sum(over))
        np.testing.assert_array_equal(found.status != 0, is_missing.all(over) & (missing == "skip"))


@pytest.mark.parametrize(
    ("operation", "options"),
    [
        ("max", {}),
        ("mean", dict(clock="physical")),
        *(pytest.param(x, {}, marks=pytest.mark.slow) for x in ("min", "absmax")),
        pytest.param("min", dict(backend="xla"), marks=pytest.mark.thorough),
    ],
)
def test_a_kernel_reduces_its_own_curves(operation, options):
    """Smooth grains take the fallback, and the cumulants of the spin are undefined at θ = 0."""
    grid = dict(alpha=0.5, beta=[-1, 0.5], theta=[0, 2], times=[0, 1, 5], **options)
    whole = irmm.scan("relax", **grid)
    found = irmm.scan("relax", **grid, reduce={"time": operation})
    xarray.testing.assert_allclose(
        found, by_xarray(whole, {"time": operation}).assign(status=whole.status)
    )
    assert found.a02.isnull().sum() == 2


def test_the_worst_case_is_never_silently_too_low():
    grid = dict(alpha=[0.4, 0.8], beta=[-0.9, -0.45, 0.5], theta=[0.1, 1, 10], watch="a20,a02")
    whole = irmm.scan("settling", **grid)
    assert whole.event_time.dims == whole.status.dims == ("alpha", "beta", "theta", "watch")
    steps = {"theta": "max", "watch": "max"}
    worst = irmm.scan("settling", **grid, reduce=steps)
    xarray.testing.assert_allclose(worst.event_time, by_xarray(whole.event_time, steps))
    assert worst.status[0].values.tolist() == [Status.DIVERGENT, Status.NO_EVENT, Status.SUCCESS]
    capped = irmm.scan("settling", **grid, reduce=steps, missing={"no_event": 999}, output="a.zarr")
    assert capped.status[0].values.tolist() == [Status.DIVERGENT, 0, 0]
    assert capped.event_time[0, 1] == 999 and capped.missing[0].values.tolist() == [0, 6, 0]


def test_a_reduced_scan_resumes_and_is_not_confused_with_another(caplog):
    options = dict(reduce={"time": "max", "theta": "mean"}, output="a.zarr", chunk=24, **GRID)
    expected = irmm.scan("relax", **options)
    xarray.testing.assert_allclose(
        expected.a20, by_xarray(irmm.scan("relax", **GRID).a20, options["reduce"])
    )
    shutil.rmtree("a.zarr/status/c/2")
    assert (irmm.load("a.zarr").status == Status.PENDING).sum() == 7
    xarray.testing.assert_identical(irmm.scan("relax", **options), expected)
    with pytest.raises(FileExistsError, match="reduce is time: max theta: mean there"):
        irmm.scan("relax", **options | dict(reduce={"theta": "mean", "time": "max"}))


def test_derivatives_and_a_table_of_points_are_reduced_too():
    given = dict(points={"alpha": [0.5, 0.9], "kappa": [0.1, 0.4]}, beta=[0, 0.5], elasticity=True)
    steps, whole = {"member": "absmax"}, irmm.sensitivity("hcs", "alpha", "theta", **given)
    found = irmm.sensitivity("hcs", "alpha", "theta", reduce=steps, **given)
    name = "dln_theta_dln_alpha"
    xarray.testing.assert_allclose(found[name], by_xarray(whole[name], steps))


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_the_command_reduces_writes_and_draws(command, suffix):
    line = (
        "relax --alpha 0.1:1:5 --beta -0.9:1:7 --theta 0.1,1,10 --times 0,1,5 --outputs theta,a20"
    )
    assert command(f"{line} --reduce time=argmax --missing skip -o a.{suffix} --plot a.png")[0] == 0
    expected = irmm.scan("relax", **GRID, outputs="theta,a20", reduce="time=argmax", missing="skip")
    xarray.testing.assert_equal(irmm.load(f"a.{suffix}"), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(reduce={"thta": "max"}), "did you mean theta"),
        (dict(reduce={"kappa": "max"}), "not a dimension"),
        (dict(reduce={"time": "sum"}), "is not one of 'max'"),
        (dict(reduce="time=max,time=min"), "each dimension once"),
        (dict(missing=0), "needs reduce"),
        (dict(reduce="time=max", missing="drop"), "must be 'skip'"),
        (dict(reduce="time=max", missing={"no_evnt": 0}), "did you mean no_event"),
        (dict(start=[0, 1]), "start cannot be a dimension"),
        (dict(clock=["physical", "collisions"]), "clock cannot be a dimension"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        irmm.scan("relax", **GRID, **options)


@pytest.mark.parametrize(
    ("name", "values"),
    [("tolerance", [0.1, 0.001]), ("horizon", [10, np.inf]), ("target", [0.2, 0.134])],
)
def test_a_list_of_settings_is_a_dimension(name, values, command):
    given = dict(alpha=[0.6, 0.8], beta=0.5, watch="a20")
    listed = ",".join(map(str, values))
    assert (
        command(f"settling --alpha 0.6,0.8 --beta 0.5 --watch a20 --{name} {listed} -o a.csv")[0]
        == 0
    )
    for whole in irmm.scan("settling", chunk=1, **given, **{name: values}), irmm.load("a.csv"):
        assert whole.event_time.dims == ("alpha", name)
        for x in values:
            one = irmm.scan("settling", **given, **{name: x})
            np.testing.assert_allclose(whole.event_time.sel({name: x}), one.event_time, 1e-12)


def test_a_given_initial_value_is_recorded_even_if_it_is_the_default():
    parts = [irmm.scan("relax", alpha=0.8, beta=0.5, theta=x, times=[1]) for x in (0.5, 1)]
    assert xarray.concat(parts, "theta_0").theta_0.values.tolist() == [0.5, 1]
