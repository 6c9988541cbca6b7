"""Execution of a validated scan, from its specification to its stored results."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..backends.host.progress import shown, stage
from ..backends.jax_interface.dispatch import BACKENDS
from ..core.checks import Values, as_count, require_choice
from ..core.internals import default_device
from ..core.status import Status
from ..files.stores.bucket import Bucket
from ..files.stores.chunked import Location, Store, StoreHeader, require_replaceable
from ..files.stores.folder import Folder
from ..files.stores.formats import FORMAT_VERSION, SUFFIXES, save
from ..files.stores.labelled import Labelled, Variable
from ..files.stores.paths import is_url, require_suffix, require_writable
from ..files.stores.tiling import Chunking
from .description import description
from .executors import Compute, execute, prepare
from .in_kernel import is_reducible, with_time_reduced
from .job import Job, devices_for, is_accelerator
from .metadata import coordinates, global_attributes
from .reduced import ReducedJob
from .resources import in_bytes, require_disk, require_memory
from .resuming import resumed
from .spec import Spec

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("irmm_jax")
# A reduced scan on a CPU takes blocks that stay in the cache, and so many of them between writes.
_CACHED_BYTES, _BLOCKS_IN_A_CHUNK = 2**23, 512


@dataclass(frozen=True)
class Scan:
    """A validated scan. The caller runs `require_resources`, so that a dry run can report on it."""

    spec: Spec
    job: Job
    chunking: Chunking
    file: Path | None  # the output, if it is not a store
    store: Store | None
    resuming: bool
    described: dict[str, Any]
    capacity: int  # the most members that are computed at once

    @classmethod
    def of(
        cls,
        spec: Spec,
        output: str | Path | None = None,
        overwrite: bool = False,
        device: str | None = None,
        chunk: int | None = None,
        remote: bool = False,
        backend: str = "auto",
    ) -> "Scan":
        """Check the output and the device. A `remote` scan uses its workers' devices."""
        if chunk is not None:
            chunk = as_count("chunk", chunk)
        if device is not None:
            require_choice("device", device, ("cpu", "gpu", "tpu"))
        asked = device or default_device()
        if not remote and devices_for(device, spec.precision) != asked:
            _log.warning("The default device has no float64, so the CPU computes this scan.")
        if output is not None and not remote and jax.process_count() > 1:
            raise ValueError(
                "under jax.distributed every host would write this output; scan without one, or "
                "share the scan among the hosts with Dask"
            )
        require_choice("backend", backend, BACKENDS)
        location, header = _location_of(output), None
        if location is not None and not location.is_vacant():
            if overwrite:
                require_replaceable(location)
            else:
                spec, header = resumed(location, spec)
        elif location is None and output is not None:
            require_writable(Path(output), overwrite)

        resuming = header is not None
        capacity, entries = _sizes(spec, chunk, is_accelerator(device, spec.precision, remote))
        chunk_shape = Chunking.of(spec.result_shape, entries).chunk_shape
        header = header or StoreHeader(
            FORMAT_VERSION, description(spec), chunk_shape + spec.arrays["status"].shape
        )
        chunking = Chunking(spec.result_shape, tuple(header.chunk_shape[: len(chunk_shape)]))
        store = (
            None if location is None else Store(location, chunking, spec.arrays, header.identity)
        )
        job = Job(
            spec.calculation,
            spec.options,
            spec.variables,
            spec.precision,
            device,
            backend,
            spec.size,
        )
        file = None if output is None or store else Path(output)
        return cls(spec, job, chunking, file, store, resuming, header.described, capacity)

    def summary(self) -> str:
        """Describe the size of the scan in one line."""
        spec = self.spec
        grid = " x ".join(f"{n:,} {dim}" for dim, n in zip(spec.dims, spec.shape, strict=True))
        times = f", {len(spec.options['times']):,} times" if "times" in spec.options else ""
        size = math.prod(spec.result_shape) * spec.result_bytes
        return (
            f"{_count(spec.size, 'member')} ({grid or 'no grid'}){times}, "
            f"{_count(len(spec.outputs), 'output')}: {size:,} bytes ({in_bytes(size)}) "
            f"in {_count(len(self.chunking), 'chunk')}"
        )

    def require_resources(self) -> None:
        """Raise if the results cannot fit in memory or on the disk."""
        require_memory(self.spec, self.chunking, stored=self.store is not None)
        if self.store is not None:  # which pads its chunks, and may have some already
            chunks = len(self._missing)
            entries = chunks * math.prod(self.chunking.chunk_shape)
            require_disk(self.spec, entries, self.store.location.free_bytes())
        elif self.file is not None:
            free, as_text = Folder(self.file).free_bytes(), self.file.suffix.lower() == ".csv"
            require_disk(self.spec, math.prod(self.chunking.grid), free, as_text)

    def run(
        self, client: "Client | None" = None, progress: bool = False, bar: bool = True
    ) -> Labelled | str:
        """Compute the missing chunks and write the output.

        Return the results or the store's name.
        """
        spec, store = self.spec, self.store
        arrays: dict[str, np.ndarray] = {}
        done = spec.size - sum(map(self._members_in, self._missing))
        if self.resuming:
            there = f"{done:,} of {spec.size:,} members are there already"
            _log.info(f"Resuming {store and store.location}: {there}.")

        with shown(progress, spec.size if bar else 0, done) as count:
            backend = prepare(self.job, spec.members(0, 1), self._members_in(0), client)
            attrs = global_attributes(spec, self.described) | {"backend": backend}
            if store is not None and not self.resuming:
                store.create(spec.result_dims, Labelled({}, coordinates(spec), attrs))
            for chunk, chunk_results in execute(*self._work(backend), store, client):
                for name, values in (chunk_results or {}).items():
                    self._keep(arrays, name, chunk, values)
                count(self._members_in(chunk))

        if store is not None:
            store.require_same_store()
            store.location.sweep()
            chunks = range(len(self.chunking))
            _report(sum(_tally(store.statuses(chunk)) for chunk in chunks), self.spec)
            return str(store.location)
        results = self._labelled(arrays, attrs)
        if self.file is not None:
            with shown(progress), stage("writing"):
                save(results, self.file)
        _report(_tally(arrays["status"]), self.spec)
        return results

    def _work(self, backend: str) -> tuple[Compute, Iterator[tuple[int, Any]]]:
        """Return the function that computes a chunk, and its argument for each missing one."""
        spec, chunking = self.spec, self.chunking
        if spec.reduction is None:
            return self.job, ((k, spec.members(*chunking.span(k))) for k in self._missing)
        job = self.job
        if is_reducible(spec) and backend != "pallas":  # whose blocks of times may be shorter
            job = replace(job, calculation=with_time_reduced(spec))
        return ReducedJob(job, spec, chunking, self.capacity), ((k, k) for k in self._missing)

    def _keep(
        self, arrays: dict[str, np.ndarray], name: str, chunk: int, values: np.ndarray
    ) -> None:
        if len(self.chunking) == 1:
            arrays[name] = values
            return
        if name not in arrays:
            arrays[name] = np.empty(
                (math.prod(self.chunking.grid), *values.shape[1:]), values.dtype
            )
        arrays[name][slice(*self.chunking.span(chunk))] = values

    @cached_property
    def _missing(self) -> Sequence[int]:
        if self.store and self.resuming:
            return self.store.missing()
        return range(len(self.chunking))

    def _members_in(self, chunk: int) -> int:
        return len(range(*self.chunking.span(chunk))) * self.spec.members_per_result

    def _labelled(self, arrays: dict[str, np.ndarray], attrs: dict[str, Any]) -> Labelled:
        spec = self.spec
        data = {
            name: Variable(
                (*spec.result_dims, *x.trailing),
                arrays[name].reshape(spec.result_shape + x.shape),
                x.attrs,
            )
            for name, x in spec.arrays.items()
        }
        results = Labelled(data, coordinates(spec), attrs)
        return _without_spare_roots(results) if spec.calculation.name == "level" else results


def _without_spare_roots(results: Labelled) -> Labelled:
    """Shorten the dimension `root` of a level set to what its members need."""
    name, variable = next(iter(results.data.items()))
    count = max(np.isfinite(variable.values).sum(-1).max(), 1)
    root = results.coords["root"]
    return results._replace(
        data=results.data | {name: variable._replace(values=variable.values[..., :count])},
        coords=results.coords | {"root": root._replace(values=root.values[:count])},
    )


def _sizes(spec: Spec, chunk: int | None, is_accelerated: bool) -> tuple[int, int]:
    """Return the most members to compute at once, and the most entries in a chunk of results."""
    capacity = chunk or spec.chunk(is_accelerated=is_accelerated)
    if spec.reduction is None:
        return capacity, capacity
    if chunk is not None:
        return chunk, max(chunk // spec.members_per_result, 1)
    if not is_accelerated and not is_reducible(spec):
        capacity = max(min(capacity, _CACHED_BYTES // spec.member_bytes), 1)
    # The results of a chunk are no larger than the unreduced ones of a few blocks.
    blocks = min(
        _BLOCKS_IN_A_CHUNK, spec.members_per_result * spec.member_bytes // spec.result_bytes
    )
    return capacity, max(max(blocks, 1) * capacity // spec.members_per_result, 1)


def _location_of(output: str | Path | None) -> Location | None:
    """Return the location of the store, or None if the output is not one."""
    if is_url(output):
        return Bucket(str(output))
    stored = output is not None and require_suffix(Path(output), SUFFIXES) == ".zarr"
    return Folder(Path(str(output)).resolve()) if stored else None


def _tally(statuses: np.ndarray) -> np.ndarray:
    return np.bincount(statuses.ravel(), minlength=len(Status))


def _report(counts: Values, spec: Spec) -> None:
    """Log how many members have each status, and what it means."""
    parameters = (*spec.axes, *spec.fixed, *(spec.points.numbers if spec.points else ()))
    for status, count in zip(Status, counts, strict=True):
        if count:
            advice = f" ({spec.calculation.explain(status, parameters)})" if status else ""
            noun = "result" if spec.reduction else "member"
            _log.info(f"{_count(count, noun)}: {status.name.lower()}{advice}")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"
