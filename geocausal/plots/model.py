"""Pictures of the fitted model: its background, its triggering kernels, and its checks."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from geocausal.core.background.hot_spots import HotSpots
from geocausal.core.data.catalogue import Marks
from geocausal.core.data.schedule import Schedule
from geocausal.core.inference.estimate import Z_95
from geocausal.core.inference.intervals import Gradient, linear
from geocausal.core.intensity import Timeline
from geocausal.core.models.kinds import as_one_kind
from geocausal.core.numerics.decay import height
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta
from geocausal.diagnostics import Checks
from geocausal.errors import require_choice
from geocausal.plots import canvas
from geocausal.plots.maps import Basemap, map_size
from geocausal.results.state import FitState
from geocausal.results.tables import curve_table, level_table, parameter_table

_RATE_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.85, 256)))
_PIXELS = 900
_TIMES = 2000
#: Rates that differ by more than this factor get a logarithmic scale, of at most this span.
_LINEAR_SPAN, _LOG_SPAN = 30, 1e5
#: Not the effects' blue and red: a level is no effect.
_LEVEL_COLOURS = ListedColormap(colormaps["PuOr_r"](np.linspace(0.1, 0.9, 255)))
#: Scales span at least this factor each way, so that an even background looks even.
_LEAST_SPAN, _MOST_SPAN = 1.5, 1000.0
_TITLES = {"time": "Triggering over time", "space": "Triggering over distance"}
_DRAWS = 600
_MOST_MARKS = 40
_Curve: TypeAlias = Callable[[Theta, Array], Array]
_TRACES = {
    "log_likelihood": "Complete-data log-likelihood",
    "flips": "Labels that change between draws",
    "sweeps": "Sweeps of the sampler",
}
#: Stephens's 5% point of the Kolmogorov-Smirnov distance, for exponentials of a fitted mean.
_KS_95 = 1.094
_MOST_VERTICES = 4000
_SPAN: dict[str, Any] = {"color": canvas.GREY, "alpha": canvas.PALE, "lw": 0}
#: The colours of residuals span at least this, so that chance alone looks pale.
_LEAST_RESIDUAL = 4.0


class ModelPictures(canvas.Pictures):
    """The pictures of the model and of its checks in ``fit.plot``."""

    def background(
        self,
        over: Literal["space", "time", "levels", "curve"] | None = None,
        *,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the background: the events that nothing triggered.

        Parameters
        ----------
        over : {"space", "time", "levels", "curve"}, optional
            A map of the mean rate after treatment, under the observed allocation; the rate of the
            whole window over time, with the policy and without; a map of `Fit.levels`; or
            `Fit.curve` with its band. By default, a `Flexible` background on a new figure gets
            the last two side by side, and anything else the first.
        ax : Axes, optional

        Returns
        -------
        Axes
            Of two, the map's.
        """
        if over is None and not self._study.partition.has_map:
            over = "time"
        if over is None and ax is None and self._state.solution.theta.random_effects is not None:
            return _levels_side_by_side(self._state)
        over = "space" if over is None else over
        pictures = {
            "space": _rate_map,
            "time": _rate_over_time,
            "levels": _level_map,
            "curve": _level_over_time,
        }
        require_choice("over", over, pictures)
        return pictures[over](self._state, ax)

    def kernel(self, over: Literal["time", "space"] = "time", *, ax: Axes | None = None) -> Axes:
        """Draw the events that one control or treated event triggers directly, with 95% bands.

        A `Poisson` model has no kernel, and the picture says so. Over space it shows the
        dispersal, if there is one.

        Parameters
        ----------
        over : {"time", "space"}, default "time"
            Per unit of time against the lag, or per unit of area against the distance.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        require_choice("over", over, ("time", "space"))
        state = self._state
        study = state.study
        theta = state.solution.theta.frozen()
        distance = f"({canvas.length_unit(study)})"
        area = canvas.area_unit(study)
        curves: list[tuple[_Curve, str, str, str]]
        if state.model.channels:
            marks = _binned(study.catalogue.setting.marks)
            curves = [
                (partial(_children, state, marks, over, 0), canvas.CONTROL, "--", "Control event"),
                (partial(_children, state, marks, over, 1), canvas.TREATED, "-", "Treated event"),
            ]
            if not state.model.mechanism.has_two_kernels:
                curves = [(curves[0][0], canvas.INK, "-", "Any event")]
            title = _TITLES[over]
            x_label = f"Distance from the event {distance}"
            y_label = f"Events triggered per {area}"
            if over == "time":
                x_label = f"Time since the event ({study.clock.unit})"
                y_label = f"Events triggered per {canvas.time_unit(study)}"
        elif state.model.disperses and over == "space":
            curves = [(partial(_dispersal, state), canvas.INK, "-", "Any event")]
            title = "Dispersal"
            y_label = f"Probability per {area}"
            x_label = f"Distance from where the event arose {distance}"
        else:
            text = "A Poisson model has no triggering kernel: its events trigger no others."
            return canvas.notice(ax, _TITLES[over], text)

        x, logarithmic = _grid(state, over, [partial(curve, theta) for curve, *_ in curves])
        ax = canvas.chart(ax, title, x_label, y_label)
        heights = []
        banded = False
        for curve, colour, dashes, label in curves:
            heights.append(curve(theta, x))
            ax.plot(x, heights[-1], dashes, color=colour, label=label)
            if (band := _band(state, curve, x)) is not None:
                canvas.band(ax, x, band[0], band[1], colour)
                banded = True
        top = np.max(heights) or 1.0
        drawn = np.concatenate(heights)
        if logarithmic:
            bottom = max(np.min(drawn[drawn > 0], initial=top), 1e-12 * top)
            ax.set(xscale="log", yscale="log", ylim=(bottom / 2, top * 3))
        else:
            ax.set_ylim(0, min(1.05 * max(ax.dataLim.y1, top), 2 * top))
            ax.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
        ax.set_xlim(x[0], x[-1])
        ax.xaxis.set_major_formatter(canvas.plain_numbers())
        notes = []
        if state.model.magnitude:
            notes.append("Averaged over magnitudes.")
        if banded:
            notes.append("Bands are 95% intervals.")
        canvas.legend_below(ax, note=" ".join(notes))
        return ax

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
            canvas.level(ax, estimate, label="Estimate")
            if np.isfinite([lower, upper]).all():
                ax.axhspan(lower, upper, label="95% interval", **_SPAN)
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
        ax.axhspan(-limit, limit, label="95% band under the model", **_SPAN)
        canvas.level(ax)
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
        base = Basemap(self._study, ax, f"Observed against expected events{when}")
        residuals = found.table["residual"].to_numpy()[self._study.partition.rows]
        base.diverging(residuals, "Deviance residual", _LEAST_RESIDUAL)
        note = "Red: more events than expected."
        if np.isfinite(found.moran):
            note += f" Moran's I {found.moran:z.2f}, {canvas.p_value(found.pvalue)}."
        return base.finish(note.replace("-", "−"))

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
        xy = self._study.partition.plane.project_points(found.points.geometry, "residuals")
        real = found.points["real"].to_numpy()
        base = Basemap(self._study, ax, "Super-thinned residuals", land=True)
        base.points(xy[~real], "points added", among=len(xy), color=canvas.GREY)
        base.points(xy[real], "events kept", among=len(xy), color=canvas.INK)
        test = canvas.p_value(found.pvalue)
        return base.finish(f"Together they are evenly spread if the model is right: {test}.")


def _rate_map(state: FitState, ax: Axes | None) -> Axes:
    """Map the mean rate of the background after treatment."""
    study = state.study
    rate, extent = _rate_raster(state)
    high = np.nanmax(rate, initial=0) or 1.0
    low = max(np.min(rate[rate > 0], initial=high), high / _LOG_SPAN)
    base = Basemap(study, ax, "Background rate after treatment")
    if high > _LINEAR_SPAN * low:
        rate = np.maximum(rate, low)
        norm: Normalize = LogNorm(low, high)
        ticks = None
    else:
        norm = Normalize(0, max(high, 2 * low))
        ticks = ScalarFormatter(useMathText=True)
    image = base.ax.imshow(rate, _RATE_COLOURS, norm, extent=extent, origin="lower", zorder=0)
    unit = f"Events per {canvas.area_unit(study)} per {canvas.time_unit(study)}"
    bar = base.colour_bar(image, unit, format=ticks)
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.get_offset_text().set_fontsize("small")
    return base.finish()


def _rate_raster(state: FitState) -> tuple[Array, tuple[float, float, float, float]]:
    """Return the rate by row and column, NaN outside the window, and the pixels' extent."""
    from scipy.ndimage import gaussian_filter

    setting = state.study.catalogue.setting
    theta = state.solution.theta.frozen()
    field = setting.field
    timeline = Timeline(setting, theta)
    west, south, east, north = state.study.partition.window.bounds
    size = max(east - west, north - south) / _PIXELS
    xs = np.arange(west, east + size, size)
    ys = np.arange(south, north + size, size)
    x, y = np.meshgrid(xs[:-1] + size / 2, ys[:-1] + size / 2)
    patch = field.patches.locate(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)

    shape = np.full(x.shape, field.floor)
    if (mixture := field.mixture) is not None:
        # Binning first keeps bumps that are narrower than a pixel, and is quick for any number.
        binned, _ = np.histogramdd(mixture.centres[:, ::-1], (ys, xs), weights=mixture.weight)
        shape += gaussian_filter(binned / size**2, mixture.bandwidth / size, mode="constant")
    cell_periods = timeline.cell_periods
    expected = timeline.expected(theta) * timeline.after
    events = sum(
        np.bincount(cell_periods.cell, expected * (cell_periods.status == label))[field.cell]
        * field.within_cell(theta, label)
        for label in (0, 1)
    )
    height = events * field.level / np.maximum(field.mass, 1e-300)
    rate = np.where(patch < 0, np.nan, height[patch] * shape)
    if theta.random_effects is not None and theta.random_effects.hot_spots is not None:
        cell = np.where(patch < 0, -1, field.cell[patch])
        _add_hot_spots(rate, theta.random_effects.hot_spots, cell, x[0], y[:, 0])
    return rate / (setting.end - setting.treatment_time), (xs[0], xs[-1], ys[0], ys[-1])


def _add_hot_spots(rate: Array, spots: HotSpots, cell: Array, x: Array, y: Array) -> None:
    """Move the bumps' share of each cell's rate onto them. None is drawn narrower than a pixel."""
    from scipy.ndimage import find_objects

    for k, box in enumerate(find_objects(cell + 1)):
        own = slice(*np.searchsorted(spots.cell, [k, k + 1]))
        if box is None or not (weight := spots.weight[own]).any():
            continue
        inside = cell[box] == k
        pixels = rate[box]
        across = x[box[1]] - spots.xy[own, :1]
        up = y[box[0]] - spots.xy[own, 1:]
        size_class = spots.size_class[own.start]
        widths = np.maximum(spots.widths[size_class], x[1] - x[0])
        shares = spots.shares[size_class] * weight.sum() / (weight.sum() + 1)
        total = pixels[inside].sum()
        pixels[inside] *= 1 - shares.sum()
        for j in np.flatnonzero(shares > 0):
            rows, columns = (
                np.exp(-np.minimum((d / widths[j]) ** 2, 80) / 2) for d in (up, across)
            )
            bumps = ((rows.T * (weight / spots.inside[own, j])) @ columns)[inside]
            pixels[inside] += total * shares[j] * bumps / bumps.sum()


def _rate_over_time(state: FitState, ax: Axes | None) -> Axes:
    """Draw the background rate of the whole window, with the policy and without."""
    study = state.study
    setting = state.study.catalogue.setting
    y = f"Events per {canvas.time_unit(study)}, in all cells"
    ax = canvas.chart(ax, "Background rate over time", "", y)
    start = max(setting.scored_from, 0.0)
    none = setting.schedule.treating(False)
    curves = (
        (start, setting.treatment_time, none, canvas.GREY, "-", "Before the policy"),
        (setting.treatment_time, setting.end, None, canvas.TREATED, "-", "With the policy"),
        (setting.treatment_time, setting.end, none, canvas.CONTROL, "--", "Without it"),
    )
    for low, high, schedule, colour, dashes, label in curves:
        if low < high:
            t = np.linspace(np.nextafter(low, np.inf), high, _TIMES)
            rate = _window_rate(state, schedule, t)
            ax.plot(canvas.times(study.clock, t), rate, dashes, color=colour, label=label)
    ax.set_ylim(0, 1.1 * ax.dataLim.y1)
    canvas.time_axis(ax, study)
    canvas.legend_below(ax)
    return ax


def _window_rate(state: FitState, schedule: Schedule | None, t: Array) -> Array:
    """Return the background rate of all cells together, at some times."""
    setting = state.study.catalogue.setting
    theta = state.solution.theta.frozen()
    timeline = Timeline(setting, theta, schedule)
    field = setting.field
    cell_periods = timeline.cell_periods
    rate = timeline.rate(theta).value
    total = np.zeros(len(t))
    for label in (0, 1):
        share = field.cell_share(theta, label).value[cell_periods.cell]
        own = rate * share * (cell_periods.status == label)
        opened = np.bincount(cell_periods.opens, own, len(cell_periods.cuts))
        closed = np.bincount(cell_periods.closes, own, len(cell_periods.cuts))
        steps = np.cumsum(opened - closed)[np.searchsorted(cell_periods.cuts, t) - 1]
        total += steps * field.time_factor(theta, label, t).value
    return total


def _level_map(state: FitState, ax: Axes | None) -> Axes:
    """Map each cell's level."""
    study = state.study
    level = level_table(state)["level"].to_numpy()[study.partition.rows]
    span = float(np.clip(np.exp(np.abs(np.log(level)).max()), _LEAST_SPAN, _MOST_SPAN))
    base = Basemap(study, ax, "Background level of each cell")
    layer = base.colour(level, _LEVEL_COLOURS, LogNorm(1 / span, span))
    bar = base.colour_bar(layer, "Times the average level", ticks=_ticks(1 / span, span))
    bar.minorticks_off()
    return base.finish()


def _level_over_time(state: FitState, ax: Axes | None) -> Axes:
    """Draw the curve that all cells share, with its band."""
    study = state.study
    curve = curve_table(state)
    ax = canvas.chart(ax, "Background level over time", "", "Times the average level")
    when = canvas.wall_times(curve[["start", "end"]].stack())
    level, lower, upper = (np.repeat(curve[name].to_numpy(), 2) for name in curve.columns[2:])
    ax.plot(when, level, color=canvas.INK, linewidth=1.3, label="Common to all cells")
    canvas.band(ax, when, lower, upper, canvas.GREY, "95% interval", 0.25)
    ax.axhline(1, color=canvas.GREY, linewidth=0.6, zorder=0)
    low = np.clip(lower.min() / 1.05, level.min() / 10, 1 / _LEAST_SPAN)
    high = np.clip(upper.max() * 1.05, _LEAST_SPAN, max(level.max() * 10, _LEAST_SPAN))
    ax.set(yscale="log", xlim=(when[0], when[-1]), yticks=_ticks(low, high), ylim=(low, high))
    ax.yaxis.set_major_formatter(canvas.plain_numbers())
    ax.minorticks_off()
    canvas.time_axis(ax, study)
    canvas.legend_below(ax)
    return ax


def _levels_side_by_side(state: FitState) -> Axes:
    """Draw the map beside the curve on a new figure, and return the map's axes."""
    import matplotlib.pyplot as plt

    width, height = map_size(state.study)
    size = (2 * width, max(height, canvas.CHART_SIZE[1]))
    figure, (left, right) = plt.subplots(1, 2, figsize=size, layout="constrained")
    figure.set_layout_engine("constrained", wspace=0.06)
    _level_over_time(state, right)
    return _level_map(state, left)


def _ticks(low: float, high: float) -> Array:
    """Return round multipliers for a logarithmic scale."""
    steps = (
        (1,) if high > 500 * low else (1, 2, 5) if high > 6 * low else (1, 1.2, 1.5, 2, 3, 5, 6, 8)
    )
    ticks = np.outer(10.0 ** np.arange(-6, 7), steps).ravel()
    return ticks[(ticks >= low) & (ticks <= high)]


def _children(
    state: FitState, marks: Marks, over: str, parent: int, theta: Theta, x: Array
) -> Array:
    """Return an average event's children of either label, per unit of time or of area."""
    model = state.model
    values = marks.values[:, None]
    theta = as_one_kind(theta, state.study.catalogue.setting)
    productivity = sum(
        model.productivity(theta, child, parent, values).value
        for child, label in model.channels
        if label == parent
    )
    if over == "time":
        decay = model.in_time(theta, parent)
        density = height((decay, x)).value / decay.integral(state.solution.support.lag).value
    else:
        density = _per_area(state, model.in_space(theta, parent, values), x)
    return np.sum(marks.probabilities[:, None] * productivity * density, axis=0)


def _dispersal(state: FitState, theta: Theta, x: Array) -> Array:
    return _per_area(state, state.model.displacement(theta), x)


def _per_area(state: FitState, decay: Any, distance: Array) -> Array:
    """Return the density on the plane of a decay in the squared distance."""
    mass = np.pi * decay.integral(state.solution.support.distance**2).value
    return height((decay, distance**2)).value / mass


def _grid(state: FitState, over: str, curves: list[Callable[[Array], Array]]) -> tuple[Array, bool]:
    """Choose where to evaluate the curves, and whether they need logarithmic axes."""
    setting = state.study.catalogue.setting
    support = state.solution.support
    limit = min(support.lag, setting.end)
    if over == "space":
        limit = min(support.distance, setting.window.diameter)
    x = limit * np.geomspace(1e-10, 1, 400)
    halved = limit
    spent = x[0]
    for heights in (curve(x) for curve in curves):
        if heights[0] > 0:
            mass = np.cumsum(heights * x ** (1 if over == "time" else 2))
            halved = min(halved, x[heights >= heights[0] / 2][-1])
            spent = max(spent, x[np.searchsorted(mass, 0.995 * mass[-1])])
    if spent > 40 * halved:
        return np.geomspace(halved / 10, spent, 200), True
    return np.linspace(0, spent if spent > x[0] else limit, 200), False


def _band(state: FitState, curve: _Curve, x: Array) -> Array | None:
    """Return a curve's 95% limits, unless it is fixed or rests on unidentified parameters.

    The parameters are drawn from their normal approximation, as wide as their intervals. The
    delta method would let the upper limit of a poorly known kernel rise with the distance.
    """
    solution = state.solution
    theta = state.solution.theta

    def moved(positions: list[int], steps: Any) -> Array:
        values = {
            theta.names[k]: theta.free[k].from_working(working[k] + step)
            for k, step in zip(positions, steps, strict=True)
        }
        return curve(theta.updated(values).frozen(), x)

    working = theta.working
    centre = moved([], [])
    used = [k for k in range(len(working)) if not np.array_equal(moved([k], [0.1]), centre)]
    if not used or any(theta.names[k] in solution.flags for k in used):
        return None
    covariance = solution.covariance[np.ix_(used, used)]
    margin = linear(np.zeros(len(used)), Gradient(np.eye(len(working))[used]), solution).upper
    steps = np.random.default_rng(state.spec.seed).multivariate_normal(
        np.zeros(len(used)), covariance, _DRAWS // 2, method="eigh"
    )
    steps *= margin / Z_95 / np.sqrt(np.diag(covariance)).clip(1e-300)
    return np.quantile([moved(used, step) for step in (*steps, *-steps)], [0.025, 0.975], axis=0)


def _binned(marks: Marks) -> Marks:
    """Pool a long law of marks into narrow bins."""
    if len(marks.values) <= _MOST_MARKS:
        return marks
    mass, moment = (
        np.histogram(marks.values, _MOST_MARKS, weights=marks.probabilities * weight)[0]
        for weight in (1, marks.values)
    )
    return Marks(moment[mass > 0] / mass[mass > 0], mass[mass > 0])
