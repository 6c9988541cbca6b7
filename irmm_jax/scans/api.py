"""`scan`, `sensitivity` and `level_set`."""

import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.catalogue import differentiable_calculations
from ..analysis.inference.levels import ROOTS, SAMPLES
from ..analysis.inference.sensitivity import Subject
from ..core.checks import Values
from ..core.status import Status
from ..files.reading.tables.headings import Vocabulary
from ..files.reading.tables.table import Reading, Table, read_table, table_of
from ..model.names import DEFAULTS, Named
from .runner import Scan
from .spec import Spec, calculation_for

if TYPE_CHECKING:
    import xarray
    from distributed import Client

_log = logging.getLogger("irmm_jax")


def scan(
    kind: Subject,
    *,
    output: str | Path | None = None,
    outputs: str | Iterable[str] | None = None,
    points: Any = None,
    overwrite: bool = False,
    precision: str = "float64",
    device: str | None = None,
    client: "Client | None" = None,
    chunk: int | None = None,
    progress: bool = False,
    backend: str = "auto",
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    reduce: Mapping[str, str] | str | None = None,
    missing: float | str | Mapping[str, float] | None = None,
    **arguments: Any,
) -> "xarray.Dataset":
    """Run a calculation on the Cartesian product of lists of parameters, chunk by chunk.

    Each list is a dimension under its parameter's name. If an output has the same name, as `theta`
    does, it is renamed to `theta_t`.

    Args:
        kind: `"relax"`, `"hcs"`, `"beta0"`, `"steady"`, `"shear"`, `"transport"`, `"stability"`,
            `"tail"`, `"simulate"`, `"settling"`, `"overshoot"`, `"crossing"` or `"sensitivity"`.
            Or a JAX function of one member's named parameters, which returns a dict of arrays.
        output: A `.csv`, `.nc` or `.zarr` file. A store is written as the scan proceeds, and the
            same call finishes one that was interrupted. It may be in a bucket: `s3://…/scan.zarr`.
        outputs: The outputs to keep; by default all but derived ones, such as `temperature`.
        points: A table with one member in each row: a file, a dict of columns or a DataFrame.
            Errors on its parameters are propagated to the outputs, as in `theta_stderr`.
        overwrite: Whether to replace an existing output.
        precision: `"float64"` or `"float32"`, whatever JAX's own setting.
        device: `"cpu"`, `"gpu"` or `"tpu"`. All local devices of that kind are used.
        client: A Dask client, whose workers then compute and write the chunks.
        chunk: The most members in a chunk.
        progress: Whether to show a progress bar.
        backend: As for `relax`. The attribute `backend` of the result says which ran.
        columns: The headings of the table's parameters, as `{"alpha": "e_dry"}`.
        sheet: The table's sheet, in a workbook.
        reduce: The reduction over each of some dimensions, in order, as in `{"time": "max"}`:
            `"max"`, `"min"`, `"absmax"` (the greatest magnitude), `"mean"`, `"argmax"` or
            `"argmin"` (the coordinate's value). Only the reduced result leaves the device.
        missing: What a reduction does with a member that has no value: `"skip"`, a number to take
            in its place, or a dict such as `{"no_event": 0}`. The variable `missing` then counts
            such members. By default the result is NaN, with that member's status.
        arguments: The calculation's parameters, each a value, a list or a range such as
            `"0.1:1:50"`, and its options, such as `times`.

    Returns:
        An `xarray.Dataset` with a variable for each output, and a `status` for each member.

    Raises:
        ValueError: If a parameter is outside its range, an option is unknown, a table cannot be
            read, or `output` would be lost.
        MemoryError: If the result cannot fit in memory.

    Examples:
        >>> result = irmm.scan("relax", alpha=[0.6, 0.8], beta=0.5, theta=[1, 2], times="0:10:6")
        >>> result.theta_t.dims
        ('alpha', 'theta', 'time')
    """
    from ..files.stores.loading import as_dataset  # which the command does not always need

    table = points_for(kind, arguments, points, Reading(sheet=sheet, columns=columns or {}))
    spec = Spec.of(kind, arguments, table, outputs, precision).reduced(reduce, missing)
    if chunk is None and not (output or client or progress or reduce):
        chunk = spec.size if spec.chunk(watched=False) == spec.size else None
    job = Scan.of(spec, output, overwrite, device, chunk, client is not None, backend)
    job.require_resources()
    return as_dataset(job.run(client, progress))


def sensitivity(
    of: Subject = "relax",
    wrt: str | Iterable[str] | None = None,
    outputs: str | Iterable[str] | None = None,
    *,
    elasticity: bool = False,
    **arguments: Any,
) -> "xarray.Dataset":
    """Compute outputs and their exact derivatives, along time and over a grid of parameters.

    Args:
        of: Any kind of scan but `"simulate"`, or a function as for `scan`.
        wrt: The parameters with respect to which to differentiate; α, β and κ by default,
            or all that a function is given.
        outputs: The outputs to differentiate; by default those of `scan`.
        elasticity: Whether to give (p/y) ∂y/∂p, named like `dln_a20_dln_beta`, in place of ∂y/∂p.
        arguments: Anything that `scan` takes.

    Returns:
        An `xarray.Dataset` as from `scan`, with further variables named like `d_a20_d_beta`.

    Raises:
        ValueError: As for `scan`, or if a name in `wrt` is not a parameter of the calculation.

    Examples:
        >>> result = irmm.sensitivity("beta0", "alpha", alpha=[0.6, 0.8])
        >>> print(result.d_beta0_d_alpha.values.round(3))
        [-0.722 -1.019]
    """
    return scan("sensitivity", of=of, wrt=wrt, outputs=outputs, elasticity=elasticity, **arguments)


def level_set(
    of: Subject,
    quantity: str,
    level: Values,
    ranges: Mapping[str, Any],
    *,
    samples: int = SAMPLES,
    roots: int | None = None,
    **arguments: Any,
) -> "xarray.Dataset":
    """Find every value of one parameter at which an output equals a number, over a grid of others.

    The output and its derivative are sampled over the range, and each change of sign is refined by
    Newton's method. A pole or a jump is not a root. Two roots are always told apart if they are a
    spacing of the samples apart. Closer ones are too, down to about 10⁻⁷ of the range, if only one
    extremum or pole lies in that spacing. A root at which the output only touches may be missed.

    Args:
        of: Any kind of scan but `"simulate"`, or a function as for `scan`.
        quantity: The name of the output.
        level: The value that it is to take. A list of them is the dimension `level`.
        ranges: The parameter to search, with its range: `{"beta": (-1, 1)}`, or
            `{"theta": (0.01, 100, "log")}`.
        samples: The number of points at which the range is first sampled.
        roots: The most roots to keep for each member. By default that is all, or 8 in a file.
        arguments: The other parameters and options, and anything else that `scan` takes.

    Returns:
        An `xarray.Dataset` with a variable named after the parameter. Its last dimension `root` is
        ascending, and padded with NaN. The `status` is `NO_EVENT` where there is no root.

    Raises:
        ValueError: As for `scan`, or if the range or the output is not valid.

    Examples:
        >>> result = irmm.level_set("hcs", "mu_min", 0, {"beta": (-0.99, 1)}, alpha=[0.6, 0.8])
        >>> print(result.beta.values.round(4).tolist())
        [[-0.6029], [-0.7777]]
    """
    given = dict(of=of, quantity=quantity, level=level, ranges=ranges, samples=samples)
    result = scan("level", **given, roots=roots or ROOTS, **arguments)
    may_grow = roots is None and arguments.get("output") is None
    kept = ROOTS
    while may_grow and result.root.size == kept and (result.status == Status.OUT_OF_RANGE).any():
        kept *= ROOTS
        result = scan("level", **given, roots=kept, **arguments)
    return result


def points_for(kind: Subject, arguments: Named, points: Any, reading: Reading) -> Table | None:
    """Return the table of members for a scan of this kind, from a file or from columns."""
    if points is None:
        if options := [name for name, x in reading._asdict().items() if x]:
            raise ValueError(
                f"--{options[0].removesuffix('s')} describes a table, but --points names none"
            )
        return None
    if kind == "sensitivity" and callable(arguments.get("of")):
        kind = arguments["of"]
    calculation = calculation_for(kind, arguments)
    known = calculation.parameters
    elsewhere = [name for name, x in arguments.items() if x is not None]
    if calculation.is_own:
        if isinstance(points, str | Path):
            return read_table(points, known, reading, elsewhere=elsewhere)
        return table_of(points, known, reading.columns, elsewhere=elsewhere)
    if (arguments.get("model") or "maxwell") == "maxwell" and "friction" not in reading.columns:
        known = tuple(name for name in known if name != "friction")
    is_wanted = "friction" in known and "friction" not in elsewhere
    if not isinstance(points, str | Path):
        table = table_of(points, known, reading.columns, elsewhere=elsewhere)
        return _check_friction_columns(table, is_wanted)
    table = _check_friction_columns(
        read_table(points, known, reading, elsewhere=elsewhere), is_wanted
    )
    given, notes = {*table.numbers, *elsewhere}, [table.account()]
    if defaults := [f"{x} = {DEFAULTS[x]:g}" for x in known if x in DEFAULTS and x not in given]:
        notes.append(f"By default: {', '.join(defaults)}.")
    if table.errors and kind not in differentiable_calculations():
        notes.append(f"The errors are kept, but {kind} does not carry them to its outputs.")
    elif any(np.isnan(x).any() for x in table.errors.values()):
        notes.append("Values without an error count as exact.")
    for name in ("alpha", "beta"):
        if name in known and name not in given:
            raise ValueError(
                f"{kind} needs {name}, and {points} has no such column; give --{name}, or name "
                f"its heading with --column {name}=HEADING"
            )
    _log.info(" ".join(notes))
    return table


def _check_friction_columns(table: Table, is_wanted: bool) -> Table:
    """Return the table, after a warning or an error if an unread column looks like friction."""
    knows = Vocabulary(["friction"]).knows
    for heading in (x for x in table.extras if knows(x) or "friction" in x.lower()):
        if "friction" in table.numbers and not knows(heading):
            _log.warning(f"{table.headings['friction']!r} is the friction, and not {heading!r}.")
            continue
        if is_wanted and "friction" not in table.numbers:
            raise ValueError(
                f"the column {heading!r} may be the friction; if it is Coulomb's coefficient of "
                f"sliding, pass --column friction={heading!r}, and otherwise give --friction"
            )
        _log.warning(
            f"The column {heading!r} looks like the friction, but is not used. Only --model "
            "hard_spheres or hard_disks has friction, and --friction takes the place of a column."
        )
    return table
