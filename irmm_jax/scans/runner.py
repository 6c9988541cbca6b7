"""A scan from its checked specification to its results."""

import logging
import math
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import psutil
from tqdm.auto import tqdm

from ..model.checks import require_choice, require_count
from ..model.labels import attributes
from ..model.status import Status
from .chunks import Chunking, Job, device_of
from .executors import execute
from .files import require_folder, require_suffix, require_writable
from .formats import SUFFIXES, save
from .labelled import Labelled, Variable
from .spec import Spec
from .store import Store, require_replaceable

if TYPE_CHECKING:
    import xarray

_log = logging.getLogger("irmm_jax")
_CSV_BYTES = 20  # of a number, with all its digits
_PARTICLE_BYTES = 40  # only the replicas that are running are held


@dataclass(frozen=True)
class Scan:
    """A scan that has passed every check that can be made before it starts."""

    spec: Spec
    job: Job
    chunking: Chunking
    output: Path | None
    store: Store | None
    resuming: bool

    @classmethod
    def of(
        cls,
        spec: Spec,
        output: str | Path | None = None,
        overwrite: bool = False,
        device: str | None = None,
        chunk: int | None = None,
        remote: bool = False,
    ) -> "Scan":
        """Check the output and the device. A `remote` scan uses its workers' devices."""
        if chunk is not None:
            require_count("chunk", chunk)
        if device is not None:
            require_choice("device", device, ("cpu", "gpu", "tpu"))
            if not remote:
                device_of(device)
        spec.description()  # raises now for a heating that could not be recorded
        job = Job(spec.calculation, spec.options, spec.variables, spec.precision, device)
        chunking, store, resuming = Chunking.of(spec, chunk), None, False
        path = None if output is None else Path(output)
        if path is not None and require_suffix(path, SUFFIXES) == ".zarr":
            require_folder(path)
            vacant = not path.exists() or (path.is_dir() and not any(path.iterdir()))
            resuming = not (vacant or overwrite)
            store = Store.reopen(path, spec) if resuming else Store.of(path, spec, chunking)
            chunking = store.chunking
            require_replaceable(path)
        elif path is not None:
            require_writable(path, overwrite)
        return cls(spec, job, chunking, path, store, resuming)

    def summary(self) -> str:
        """The size of the scan, in one line."""
        spec = self.spec
        grid = " x ".join(f"{n:,} {dim}" for dim, n in zip(spec.dims, spec.shape, strict=True))
        times = "".join(f", {n:,} times" for n in spec.time_shape)
        size = spec.size * spec.member_bytes
        return (
            f"{_count(spec.size, 'member')} ({grid or 'no grid'}){times}, "
            f"{_count(len(spec.outputs), 'output')}: {size:,} bytes ({_bytes(size)}) "
            f"in {_count(len(self.chunking), 'chunk')}"
        )

    def require_room(self) -> None:
        """Raise if the results cannot fit in memory or on the disk."""
        spec, fewer = self.spec, "keep fewer members, times or outputs"
        size, memory = spec.size * spec.member_bytes, _free_memory()
        chunk = math.prod(self.chunking.box) * spec.member_bytes
        if (grains := spec.options.get("particles", 0)) * _PARTICLE_BYTES > memory:
            need = _bytes(grains * _PARTICLE_BYTES)
            raise ValueError(
                f"{grains:,} particles need {need}, but {_bytes(memory)} is free; use fewer"
            )
        if self.store is None and 1.25 * size + 2 * chunk > memory:
            raise ValueError(
                f"{spec.size:,} members need {_bytes(size)} of memory, but {_bytes(memory)} is "
                f"free; write to a .zarr store, or {fewer}"
            )
        if 3 * chunk > memory:
            raise ValueError(f"a chunk needs {_bytes(3 * chunk)} of memory; use smaller chunks")
        if self.output is None:
            return
        if self.output.suffix.lower() == ".csv":
            columns = len(spec.outputs) + len(spec.dims) + 1
            size = spec.size * math.prod(spec.time_shape) * columns * _CSV_BYTES
        elif self.store is not None:
            size = chunk * (len(self._missing()) if self.resuming else len(self.chunking))
        if size > (free := shutil.disk_usage(self.output.absolute().parent).free):
            raise ValueError(
                f"{spec.size:,} members need {_bytes(size)} of disk, but {_bytes(free)} is free; "
                f"write to another disk, use float32, or {fewer}"
            )

    def run(self, client: Any = None, progress: bool = False) -> Labelled | Path:
        """Compute what is missing and write the output. Gives the results, or their store."""
        self.require_room()
        spec, store = self.spec, self.store
        arrays: dict[str, np.ndarray] = {}
        if store is not None and not self.resuming:
            store.create(spec)
        todo = self._missing()
        done = spec.size - sum(map(self._members_in, todo))
        if self.resuming:
            _log.info(
                f"Resuming {self.output}: {done:,} of {spec.size:,} members are there already."
            )

        with tqdm(
            total=spec.size,
            initial=done,
            unit=" members",
            unit_scale=spec.size > 999,
            disable=not progress,
        ) as bar:
            for chunk, found in execute(self.job, spec, self.chunking, todo, store, client):
                for name, values in (found or {}).items():
                    self._keep(arrays, name, chunk, values)
                bar.update(self._members_in(chunk))

        if store is not None:
            store.sweep()
            _report(sum(_tally(store.statuses(chunk)) for chunk in range(len(self.chunking))))
            return store.path
        results = self._labelled(arrays)
        if self.output is not None:
            save(results, self.output)
        _report(_tally(arrays["status"]))
        return results

    def _keep(
        self, arrays: dict[str, np.ndarray], name: str, chunk: int, values: np.ndarray
    ) -> None:
        if len(self.chunking) == 1:
            arrays[name] = values
            return
        if name not in arrays:
            arrays[name] = np.empty((self.spec.size, *values.shape[1:]), values.dtype)
        arrays[name][slice(*self.chunking.span(chunk))] = values

    def _missing(self) -> list[int]:
        return [k for k in range(len(self.chunking)) if not (self.store and self.store.has(k))]

    def _members_in(self, chunk: int) -> int:
        return len(range(*self.chunking.span(chunk)))

    def _labelled(self, arrays: dict[str, np.ndarray]) -> Labelled:
        spec = self.spec
        data = {
            name: Variable(
                spec.dims + ("time",) * (x.ndim - 1),
                x.reshape(spec.shape + x.shape[1:]),
                attributes(name),
            )
            for name, x in arrays.items()
        }
        return Labelled(data, spec.coordinates(), spec.attributes())


def as_dataset(results: Labelled | Path) -> "xarray.Dataset":
    """What `Scan.run` gave, as a dataset."""
    from .loading import load

    return load(results) if isinstance(results, Path) else results.to_xarray()


def _tally(statuses: np.ndarray) -> np.ndarray:
    return np.bincount(statuses, minlength=len(Status))


def _report(counts: Any) -> None:
    for status, count in zip(Status, counts, strict=True):
        if count:
            advice = f" ({status.message})" if status else ""
            _log.info(f"{_count(count, 'member')}: {status.name.lower()}{advice}")


def _free_memory() -> int:
    """What the machine has free, or what is left under a container's limit."""
    free = psutil.virtual_memory().available
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return free
    return min(free, limit - psutil.Process().memory_info().rss)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"


def _bytes(size: float) -> str:
    power = min(int(math.log10(max(size, 1))) // 3, 6)
    return f"{size / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB'][power]}"
