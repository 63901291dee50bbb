"""The fitted background: the events that nothing triggered."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import ScalarFormatter

from geocausal.core.runtime import Array
from geocausal.plots import canvas
from geocausal.plots.basemap import Basemap

if TYPE_CHECKING:
    from geocausal.fit import Fit

_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.85, 256)))
_PIXELS = 900
#: Rates that differ by more than this factor get a logarithmic scale, of at most this span.
_LINEAR_SPAN, _LOG_SPAN = 30, 1e5


def in_space(fit: Fit, ax: Axes | None) -> Axes:
    """Map the mean rate of the background after treatment."""
    study = fit.state.study
    rate, extent = rate_raster(fit)
    high = np.nanmax(rate, initial=0) or 1.0
    low = max(np.min(rate[rate > 0], initial=high), high / _LOG_SPAN)
    logarithmic = high > _LINEAR_SPAN * low
    base = Basemap(study, ax, "Background rate after treatment")
    image = base.ax.imshow(
        np.maximum(rate, low) if logarithmic else rate,
        extent=extent,
        origin="lower",
        cmap=_COLOURS,
        norm=LogNorm(low, high) if logarithmic else Normalize(0, max(high, 2 * low)),
        zorder=0,
    )
    bar = base.colour_bar(
        image,
        f"Events per {canvas.area_unit(study)} per {canvas.time_unit(study)}",
        format=None if logarithmic else ScalarFormatter(useMathText=True),
    )
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.get_offset_text().set_fontsize("small")
    return base.finish()


def rate_raster(fit: Fit) -> tuple[Array, tuple[float, float, float, float]]:
    """Return the rate by row and column, NaN outside the window, and the pixels' extent."""
    from scipy.ndimage import gaussian_filter

    setting, theta = fit.state.study.catalogue.setting, fit.state.solution.theta.frozen()
    field, (start, end) = setting.field, (setting.treatment_time, setting.end)
    west, south, east, north = fit.state.study.partition.window.bounds
    size = max(east - west, north - south) / _PIXELS
    xs, ys = np.arange(west, east + size, size), np.arange(south, north + size, size)
    x, y = np.meshgrid(xs[:-1] + size / 2, ys[:-1] + size / 2)
    patch = field.patches.locate(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)

    shape = np.full(x.shape, field.floor)
    if (mixture := field.mixture) is not None:
        # Binning first keeps bumps that are narrower than a pixel, and is quick for any number.
        binned, _ = np.histogramdd(mixture.centres[:, ::-1], (ys, xs), weights=mixture.weight)
        shape += gaussian_filter(binned / size**2, mixture.bandwidth / size, mode="constant")
    control, treated = (
        theta[f"mu_{k}"] * field.duration(theta, k, start, end).value * field.share(theta, k).value
        for k in (0, 1)
    )
    events = np.where(setting.treated[field.cell], treated, control)
    height = events / (end - start) * field.level / np.maximum(field.mass, 1e-300)
    return np.where(patch < 0, np.nan, height[patch] * shape), (xs[0], xs[-1], ys[0], ys[-1])


def in_time(fit: Fit, ax: Axes | None) -> Axes:
    """Draw the background rate of the whole window, with the policy and without."""
    study, theta = fit.state.study, fit.state.solution.theta.frozen()
    setting = study.catalogue.setting
    field, treated = setting.field, setting.treated[setting.field.cell]

    def rate(level: str, label: int, patches: Array | slice, t: Array) -> Array:
        share = field.share(theta, label).value[patches].sum()
        return np.broadcast_to(
            theta[level] * share * field.time_factor(theta, label, t).value, t.shape
        )

    y = f"Events per {canvas.time_unit(study)}, in all cells"
    ax = canvas.chart(ax, "Background rate over time", "", y)
    everywhere, start = slice(None), max(setting.scored_from, 0.0)
    if start < setting.treatment_time:
        t = np.linspace(start, setting.treatment_time, 1000)
        before = rate("mu_pre" if setting.own_rate else "mu_0", 0, everywhere, t)
        ax.plot(canvas.times(study.clock, t), before, color=canvas.GREY, label="Before the policy")
    t = np.linspace(setting.treatment_time, setting.end, 1000)
    when, mixed = (
        canvas.times(study.clock, t),
        rate("mu_0", 0, ~treated, t) + rate("mu_1", 1, treated, t),
    )
    ax.plot(when, mixed, color=canvas.TREATED, label="With the policy")
    ax.plot(when, rate("mu_0", 0, everywhere, t), "--", color=canvas.CONTROL, label="Without it")
    ax.set_ylim(0, 1.1 * ax.dataLim.y1)
    canvas.time_axis(ax, study.clock)
    canvas.legend_below(ax)
    return ax
