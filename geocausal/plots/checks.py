"""Pictures of the checks: traces and residuals."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geocausal.diagnostics import Checks
from geocausal.errors import require_choice
from geocausal.plots import canvas
from geocausal.plots.basemap import Basemap
from geocausal.results.tables import parameter_table

_TRACES = {
    "log_likelihood": "Complete-data log-likelihood",
    "flips": "Labels that change between draws",
    "sweeps": "Sweeps of the sampler",
}
#: Stephens's 5% point of the Kolmogorov-Smirnov distance, for exponentials of a fitted mean.
_KS_95 = 1.094
_MOST_VERTICES = 4000
#: The colours of residuals span at least this, so that chance alone looks pale.
_LEAST_RESIDUAL = 4.0


class CheckPictures(canvas.Pictures):
    """The pictures of the checks in ``fit.plot``."""

    def trace(self, column: str = "log_likelihood", *, ax: Axes | None = None) -> Axes:
        """Draw the estimator's path, round by round.

        Parameters
        ----------
        column : str, default "log_likelihood"
            A column of ``fit.checks.trace()``: this, "flips", "sweeps" or a free parameter.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        table = Checks(self._state).trace()
        require_choice("column", column, table.columns)
        title = "The estimator's path" + ("" if self._state.converged else ": it did not converge")
        if table.empty:
            return canvas.notice(ax, title, "This fit took no rounds, so there is no path to draw.")
        ax = canvas.chart(ax, title, "Round", _TRACES.get(column, column))
        ax.plot(table.index, table[column], color=canvas.BLUE, marker="o", ms=3, label="By round")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set_xlim(-0.5, len(table) - 0.5)
        ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 9), useMathText=True)
        if column not in _TRACES:
            estimate, _, lower, upper = parameter_table(self._state).loc[column]
            ax.axhline(estimate, color=canvas.INK, linewidth=0.8, label="Estimate")
            if np.isfinite([lower, upper]).all():
                ax.axhspan(lower, upper, color=canvas.GREY, alpha=0.18, lw=0, label="95% interval")
            canvas.legend_below(ax)
        return ax

    def rescaled_times(self, *, seed: int | None = 0, ax: Axes | None = None) -> Axes:
        """Draw the waits between events against the model's law. They should stay in the band.

        Parameters
        ----------
        seed : int, default 0
            As in ``fit.checks.rescaled_times``.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        found = Checks(self._state).rescaled_times(seed=seed)
        n = len(found.uniform)
        rows = canvas.thinned(n, _MOST_VERTICES)
        uniform = np.sort(found.uniform)[rows]
        limit = _KS_95 / (n**0.5 + 0.26 + 0.5 / n**0.5) + 0.2 / n
        x = "Rescaled wait, as a quantile of the model"
        y = "Share of waits below it, minus the model's"
        ax = canvas.chart(ax, "Waits between events", x, y)
        excess = (rows + 0.5) / n - uniform
        ax.plot(uniform, excess, color=canvas.BLUE, label=f"{n:,} waits")
        ax.axhspan(
            -limit, limit, color=canvas.GREY, alpha=0.18, lw=0, label="95% band under the model"
        )
        ax.axhline(0, color=canvas.INK, linewidth=0.8)
        extent = max(1.5 * limit, 1.1 * found.statistic)
        ax.set(xlim=(0, 1), ylim=(-extent, extent))
        distance = f"Kolmogorov–Smirnov distance {found.statistic:.2g}"
        canvas.legend_below(ax, note=f"{distance}, {canvas.p_value(found.pvalue)}.")
        return ax

    def cell_residuals(
        self,
        *,
        period: Literal["all", "before", "after"] = "all",
        seed: int | None = 0,
        ax: Axes | None = None,
    ) -> Axes:
        """Map each cell's deviance residual: red where the model expects too few events.

        Parameters
        ----------
        period, seed : optional
            As in ``fit.checks.cell_residuals``.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        found = Checks(self._state).cell_residuals(period=period, seed=seed)
        when = "" if period == "all" else f" {period} treatment"
        base = Basemap(self._state.study, ax, f"Observed against expected events{when}")
        residuals = found.table["residual"].to_numpy()[self._state.study.partition.rows]
        base.diverging(residuals, "Deviance residual", _LEAST_RESIDUAL)
        moran = f" Moran's I {found.moran:z.2f}, {canvas.p_value(found.pvalue)}.".replace("-", "−")
        return base.finish(
            "Red: more events than expected." + moran * bool(np.isfinite(found.moran))
        )

    def super_thinned(self, *, seed: int | None = 0, ax: Axes | None = None) -> Axes:
        """Map the super-thinned residuals, which have no clumps or holes if the model is right.

        Parameters
        ----------
        seed : int, default 0
            As in ``fit.checks.super_thinned``.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        found = Checks(self._state).super_thinned(seed=seed)
        xy = self._state.study.partition.plane.project_points(found.points.geometry, "residuals")
        real = found.points["real"].to_numpy()
        base = Basemap(self._state.study, ax, "Super-thinned residuals")
        base.land()
        base.points(xy[~real], "points added", among=len(xy), color=canvas.GREY)
        base.points(xy[real], "events kept", among=len(xy), color=canvas.INK)
        test = canvas.p_value(found.pvalue)
        return base.finish(f"Together they are evenly spread if the model is right: {test}.")
