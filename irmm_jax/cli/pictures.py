"""The plot that a command was asked for. Matplotlib is imported only if there is one."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..backends.host.progress import shown, stage
from ..files.stores.paths import require_suffix, require_writable

if TYPE_CHECKING:
    import xarray

    from ..analysis.inference.fitting.report import Fit


def check(path: Path | None, overwrite: bool) -> None:
    """Raise, before any work, unless a picture can be written there."""
    if path is not None:
        from ..plots.style import SUFFIXES

        require_suffix(path, SUFFIXES)
        require_writable(path, overwrite)


def draw(result: "xarray.Dataset | Fit", path: Path | None, progress: bool, **options: Any) -> None:
    """Write a picture of the result, if one was asked for."""
    if path is not None:
        from ..plots.results import plot
        from ..plots.style import save_figure

        with shown(progress), stage("drawing"):
            save_figure(plot(result, **options), path)
        logging.getLogger("irmm_jax").info(f"Drew {path}.")
