import gzip
from pathlib import Path

import numpy as np
import pytest
import xarray

import irmm_jax as irmm

NAMES = ["id", "omegaz", "vx", "radius", "vy", "omegax", "mass", "vz", "omegay"]


def frame(step, count=50, names=NAMES, head="", **changes):
    rng = np.random.default_rng(step)
    columns = {name: rng.normal(size=count) for name in NAMES} | {"id": np.arange(count)}
    columns |= {"radius": 0.25, "mass": 3.0, "vx": columns["vx"] + 7} | changes
    rows = np.column_stack([np.broadcast_to(columns[name], count) for name in names])
    box = "ITEM: BOX BOUNDS pp pp pp\n" + "0 1\n" * 3
    text = f"{head}ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{count}\n{box}"
    return f"{text}ITEM: ATOMS {' '.join(names)}\n" + "".join(
        " ".join(map(str, x)) + " \n" for x in rows
    )


def measure(content, **options):
    Path("gas.dump").write_bytes(content if isinstance(content, bytes) else content.encode())
    return irmm.measure("gas.dump", **options)


@pytest.mark.parametrize("count", [50, 3000])
def test_the_outputs_follow_their_definitions(count):
    result = measure(text := frame(10, count), kappa=0.5, timestep=0.01).isel(time=0)
    x = dict(zip(NAMES, np.loadtxt(text.splitlines()[9:]).T, strict=True))
    v, w = (np.column_stack([x[stem + axis] for axis in "xyz"]) for stem in ("v", "omega"))
    v = (v - v.mean(0)) * (count / (count - 1)) ** 0.5  # Bessel's correction
    v2, w2 = np.sum(v**2, 1), np.sum(w**2, 1)
    expected = dict(time=0.1, temp_trans=v2.mean(), temp_rot=0.5 * 0.25**2 * w2.mean())
    expected |= dict(
        a02=0.6 * (1 + 2 / (3 * count)) * np.mean(w2**2) / w2.mean() ** 2 - 1,
        pxy=3 * np.mean(v[:, 0] * v[:, 1]) / v2.mean(),
    )
    expected["temp_trans_stderr"] = v2.std(ddof=1) / count**0.5
    assert {name: float(result[name]) for name in expected} == pytest.approx(expected, 1e-9)


def test_the_errors_are_the_scatter_of_independent_frames():
    result = measure("".join(frame(step, 400) for step in range(100)))
    for name in ("theta", "a20", "a00", "pxy"):
        assert result[name].std() == pytest.approx(float(result[f"{name}_stderr"].mean()), 0.25)


TEXT = frame(0) + frame(5, 0) + frame(10)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TEXT.encode()),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" ", "\t").upper(),
        TEXT.lower() + "\n\n",
        TEXT + frame(10),
        TEXT.rstrip(),
        frame(10) + frame(0, names=NAMES[::-1]),
    ],
    ids=range(10),
)
def test_a_dump_reads_the_same_however_it_was_saved(content):
    xarray.testing.assert_equal(measure(content), measure(TEXT))


@pytest.mark.parametrize("kept", [3, 17, 60, 130, 2000, -8])
def test_a_cut_last_frame_gives_a_warning_and_the_others(kept, command):
    Path("cut.dump").write_text(TEXT + frame(20)[:kept])
    status, _, messages = command(
        "measure cut.dump -o out.csv --plot out.png" if kept == 3 else "measure cut.dump -o out.csv"
    )
    assert status == 0 and "ends inside a frame" in messages
    assert irmm.load("out.csv").time.values.tolist() == [0, 10]


def test_times_units_missing_columns_and_a_frame_without_rotation():
    still = dict.fromkeys(("omegax", "omegay", "omegaz"), 0.0)
    names = [name for name in NAMES if name not in ("radius", "mass")]
    text = frame(0, names=names, head="ITEM: UNITS\nsi\nITEM: TIME\n0.5\n", **still)
    result = measure(text + frame(10, names=names, head="ITEM: TIME\n0.75\n"), diameter=0.5, mass=3)
    assert result.time.values.tolist() == [0.5, 0.75]
    assert result.theta[0] == result.temp_rot_stderr[0] == 0 and np.isnan(result.a02[0])
    assert result.temp_rot[1] == measure(frame(10)).temp_rot[0]


def outputs(text, **options):
    """What a dump gives, less the sizes of its box and its grains."""
    return measure(text, **options).drop_vars(
        ["box", "diameter", "mass", "density"], errors="ignore"
    )


def test_a_table_of_particles_gives_the_same():
    rows = [f"{step} {line}" for step in (0, 10) for line in frame(step).splitlines()[9:]]
    text = "\n".join(["step " + " ".join(NAMES).replace("vx", "u"), *rows]).replace(" ", ";")
    xarray.testing.assert_allclose(outputs(text, columns={"vx": "u"}), outputs(TEXT))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (frame(0, radius=np.linspace(1, 2, 50)), "step 0: the sizes are mixed"),
        (frame(0) + frame(1, vz=0.0, omegax=0.0, omegay=0.0), "in its dimensions"),
        (frame(0, names=["vx", "omegaz", "radius"]), "no column vy"),
        (frame(0, names=["vx", "vy", "vz", "omegaz", "radius"]), "no column omegax"),
        (frame(0, names=[x for x in NAMES if x != "radius"]), "pass --diameter"),
        (frame(0, vy=np.nan), "vy of atom 1 is 'nan'"),
        (frame(0).replace("ATOMS\n50", "ATOMS\n52") + frame(1), "50 atoms, fewer than"),
        (frame(0).replace("ATOMS\n50", "ATOMS\n49"), "expected ITEM"),
        (frame(0) + frame(0, mass=2.0), "different frames of the same time"),
        (frame(0, 0), "no whole frame"),
    ],
    ids=range(10),
)
def test_what_cannot_be_measured_is_refused(content, message):
    with pytest.raises(ValueError, match=message):
        measure(content)


@pytest.mark.parametrize("end", ["\n", " \n\n", "\t\n \n"])
def test_frames_that_are_read_together_give_what_each_gives_alone(end):
    texts = [frame(k, 300 + k // 3, radius=0.25 + (k == 4)).replace(" \n", end) for k in range(6)]
    alone = xarray.concat([outputs(text) for text in texts], "time", data_vars="minimal")
    xarray.testing.assert_allclose(outputs("".join(texts)), alone, 1e-9)
    assert measure("".join(texts)[:-900]).sizes["time"] == 5


@pytest.mark.parametrize(
    "changes", [dict(vy=np.inf), dict(radius=-1), dict(vz=0, omegax=0, omegay=0)], ids=range(3)
)
def test_a_fault_among_frames_that_are_read_together_is_placed(changes):
    with pytest.raises(ValueError, match="step 1:"):
        measure(frame(0, 300) + frame(1, 300, **changes) + frame(2, 300))


def test_the_shortest_rows_are_not_read_past_their_end():
    head = "ITEM: TIME\n{}\nITEM: NUMBER OF ATOMS\n200\nITEM: ATOMS vx vy vz omegax omegay omegaz\n"
    text = "".join(head.format(k) + f"{k} {k} {k} 1 1 1\n0 0 0 1 1 1\n" * 100 for k in (2, 4))
    assert measure(text, diameter=1).temp_trans.values == pytest.approx([200 / 199, 800 / 199])


def test_a_frame_whose_heading_is_damaged_is_not_passed_over():
    with pytest.raises(ValueError, match="step 10: the frame has no line ITEM: ATOMS"):
        measure(frame(0) + frame(10).replace("ITEM: ATOMS", "TEM: ATOMS") + frame(20))
