"""The fit that users hold. Its methods here delegate to the layers above the estimands."""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from geocausal.results.arguments import Allocation
from geocausal.results.bootstrap import Bootstrap, bootstrap
from geocausal.results.fitted import Fitted
from geocausal.results.sensitivity import sensitivity

if TYPE_CHECKING:
    from geocausal.diagnostics import Checks, Diagnosis
    from geocausal.plots import Plots


class Fit(Fitted):
    """A fitted model, from ``events.ppcausal.fit`` or `geocausal.load`.

    Printing it gives a summary. Its estimands come with intervals by the delta method.
    """

    def bootstrap(
        self,
        n: int = 200,
        *,
        seed: int | None = 0,
        n_jobs: int | None = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Simulate catalogues from this fit, and refit each.

        The background's shape, and the events that only excite, stay as they are.

        Parameters
        ----------
        n : int, default 200
            The number of replicates.
        seed : int, default 0
            The same seed gives the same replicates, whatever the workers.
        n_jobs, checkpoint, progress : optional
            As in `geocausal.run_replicates`.

        Returns
        -------
        Bootstrap
            It has `params` and the estimands, with percentile intervals.
        """
        return bootstrap(self, n, seed, n_jobs, checkpoint, progress)

    def sensitivity(
        self,
        variants: Mapping[str, Mapping[str, Any]],
        *,
        n_jobs: int | None = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Refit under other choices, and tabulate the effect of the observed allocation.

        Parameters
        ----------
        variants : dict of dict
            By name, the arguments of ``fit`` to change, ``cells`` among them. For example,
            ``{"grid": {"cells": grid}, "narrow": {"background": KDE(2)}}``.
        n_jobs, checkpoint, progress : optional
            As in `geocausal.run_replicates`.

        Returns
        -------
        DataFrame
            A row for this fit and one for each variant: ``daite`` with ``se``, ``lower`` and
            ``upper``; the counts ``e_obs``, ``e_none`` and ``n_obs``; the spectral ``radius``;
            ``converged``, ``unidentified``, and the ``error`` of a variant that failed.
        """
        return sensitivity(self, variants, n_jobs, checkpoint, progress)

    def diagnose(self, *, placebos: bool = True, seed: int | None = 0) -> "Diagnosis":
        """Check the fit, and say in plain words what was found and what to do about it.

        Parameters
        ----------
        placebos : bool, default True
            Whether to include the checks that refit the model, which take longer.
        seed : int, default 0
            For the checks that draw random numbers.

        Returns
        -------
        Diagnosis
            A short list of findings.
        """
        from geocausal.diagnostics import diagnose

        return diagnose(self, placebos=placebos, seed=seed)

    @property
    def checks(self) -> "Checks":
        """The measurements behind `diagnose`, one method each."""
        from geocausal.diagnostics import Checks

        return Checks(self)

    @property
    def plot(self) -> "Plots":
        """Pictures of the fit. ``fit.plot()`` maps the effects, and its methods draw the rest."""
        from geocausal.plots import Plots

        return Plots(self)

    def report(
        self, path: str | PathLike[str], *, title: str | None = None, placebos: bool = True
    ) -> None:
        """Write one self-contained HTML page: the answer, maps, assumptions and findings.

        Parameters
        ----------
        path : path
            The file to write.
        title : str, optional
            The page's heading.
        placebos : bool, default True
            As in `diagnose`.
        """
        from geocausal.report import write_report

        write_report(self, path, title=title, placebos=placebos)

    def to_file(self, path: str | PathLike[str]) -> None:
        """Write the results as map layers.

        Parameters
        ----------
        path : path
            A ``.gpkg`` gets styled layers, and is the saved fit that `geocausal.load` restores.
            Its other layers are kept. A ``.shp`` gets a set of shapefiles, which cannot be loaded.
        """
        from geocausal.files.writing import write_fit

        write_fit(self, path)

    def to_raster(
        self, path: str | PathLike[str], z: Allocation = "observed", *, size: float | None = None
    ) -> None:
        """Write the expected count of each pixel as a GeoTIFF. This needs rasterio.

        Parameters
        ----------
        path : path
            The file to write.
        z : allocation, default "observed"
            Which cells are treated.
        size : float, optional
            The side of a pixel, in kilometres. By default it suits the window.
        """
        from geocausal.files.writing import write_raster

        write_raster(self, path, z, size=size)


def load(path: str | PathLike[str]) -> Fit:
    """Restore a fit that `Fit.to_file` saved as a GeoPackage, without refitting.

    Parameters
    ----------
    path : path
        The GeoPackage.

    Returns
    -------
    Fit
    """
    from geocausal.files.saved import read_fit

    return Fit._of(read_fit(path))
