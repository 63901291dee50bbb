"""The backgrounds that a user can ask for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from geopandas import GeoDataFrame

from geocausal.errors import InputError, require_choice, require_positive


@dataclass(frozen=True)
class KDE:
    """A background that is smoothed from earlier events.

    It is trained on the first half of the events before treatment. Those events then only
    excite later ones, so that none is used twice.

    Parameters
    ----------
    bandwidth : float, "cv" or "diggle", default "cv"
        The Gaussian's standard deviation in kilometres, or a rule for it. "cv" is likelihood
        cross-validation on blocks of time. "diggle" is the paper's rule, which tends to measure
        clusters of offspring and not the background.
    multiplier : float, default 1
        Scales the bandwidth. The paper takes 2.
    floor : float, default 0.05
        The share of the background that is spread evenly, so that it is nowhere zero.
    per_cell : bool, default False
        Normalise within each cell, as the paper does. Cells then get background in proportion
        to their area, and the smoothing only shapes it inside them.
    points : GeoDataFrame, optional
        Train on these points instead, such as an earlier catalogue. All the study's events are
        then scored. `simulate` needs this. Without a column of times, "cv" takes random blocks.
    """

    bandwidth: float | Literal["cv", "diggle"] | None = "cv"
    multiplier: float = field(default=1.0, kw_only=True)
    floor: float = field(default=0.05, kw_only=True)
    per_cell: bool = field(default=False, kw_only=True)
    points: GeoDataFrame | None = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        if isinstance(self.bandwidth, str):
            require_choice("bandwidth", self.bandwidth, ("cv", "diggle"))
        else:
            require_positive("bandwidth", self.bandwidth, "kilometres")
        require_positive("multiplier", self.multiplier)
        require_positive("floor", self.floor)
        if self.floor >= 1:
            raise InputError(f"floor is a share below 1, such as 0.05, not {self.floor}.")


@dataclass(frozen=True)
class LogLinear:
    """A background whose logarithm is linear in covariates.

    A *source* of values in space is the name of a column of the cells, a pair ``(polygons,
    column)`` for another layer, or the path of a raster. A source in time is a Series indexed by
    the times at which it changes, or a function of an index of times.

    Parameters
    ----------
    covariates : list of str, or dict, optional
        Columns of the cells, or sources by name. Each gets a coefficient ``b_<name>``, and
        categories get ``b_<name>_<category>`` for each but the first.
    exposure : source, optional
        A count that the background is proportional to, such as the population of each polygon
        or pixel.
    trend : bool, default False
        Add ``b_trend``, the change of the log background per day.
    season : float, optional
        The length of a cycle in days, such as 365.25. Adds ``b_sin`` and ``b_cos``.
    shared : bool or list of str, default True
        Whether both components have the same coefficients, or the names that are shared. The
        others come as ``b0_<name>`` and ``b1_<name>``.
    kde : KDE, optional
        A smoothed shape that the covariates multiply.
    """

    covariates: Sequence[str] | Mapping[str, Any] = ()
    exposure: Any = field(default=None, kw_only=True)
    trend: bool = field(default=False, kw_only=True)
    season: float | None = field(default=None, kw_only=True)
    shared: bool | Sequence[str] = field(default=True, kw_only=True)
    kde: KDE | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_positive("season", self.season, "days")
        if self.kde is not None and not isinstance(self.kde, KDE):
            raise InputError(f"kde must be a geocausal.KDE(), not {self.kde!r}.")
        if not all(isinstance(name, str) for name in _listed(self.covariates)):
            raise InputError(
                "covariates must be a list of the cells' columns, or a dict of sources by name, "
                "such as {'income': (tracts, 'income')}."
            )
        names = list(self.sources)
        if self.trend:
            names.append("trend")
        if self.season:
            names += ["sin", "cos"]
        if len(set(names)) < len(names):
            raise InputError("The names 'trend', 'sin' and 'cos' are taken. Rename the covariate.")
        for name in () if isinstance(self.shared, bool) else _listed(self.shared):
            require_choice("shared", name, names)

    @property
    def sources(self) -> dict[str, Any]:
        """The source of each covariate, by name."""
        if isinstance(self.covariates, Mapping):
            return dict(self.covariates)
        return {name: name for name in _listed(self.covariates)}

    def shares(self, name: str) -> bool:
        """Tell whether both components have the same coefficient for a covariate."""
        return self.shared if isinstance(self.shared, bool) else name in _listed(self.shared)


@dataclass(frozen=True)
class Uniform:
    """A background that is the same everywhere and at all times. ``background=None`` means this.

    Real events are never like that, and what the background lacks passes for triggering or for an
    effect. Use it on simulated events, or to follow the paper.
    """


@dataclass(frozen=True)
class Flexible:
    r"""A background with a level for each cell, a common curve in time, and hot spots within cells.

    .. math:: \log B_k(t, s) = \log \mu_k + a_{cell(s)} + f(t) + \log w(s) + covariates

    All of it is fitted together with the triggering, and shrunk as far as the data allow: even
    events get the uniform background back. The effect may vary by cell and with the time since the
    start. It is the default of ``fit``. In a simulation its levels and its curve are flat.

    Parameters
    ----------
    covariates : list of str, or dict, optional
        As in `LogLinear`. A column of categories gets a coefficient for each but the first.
    exposure : source, optional
        A count, such as the population, to which the levels are relative.
    season : float, optional
        The length of a cycle in days, such as 365.25.
    """

    covariates: Sequence[str] | Mapping[str, Any] = ()
    exposure: Any = field(default=None, kw_only=True)
    season: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.covariates is None:
            object.__setattr__(self, "covariates", ())
        as_log_linear(self)


Background = Flexible | Uniform | KDE | LogLinear | None


def as_log_linear(background: object) -> LogLinear:
    """Return the part of any background that has no levels, in its most general form."""
    if isinstance(background, LogLinear):
        return background
    if isinstance(background, Flexible):
        return LogLinear(
            background.covariates, exposure=background.exposure, season=background.season
        )
    if background is None or isinstance(background, KDE | Uniform):
        return LogLinear(kde=background if isinstance(background, KDE) else None)
    raise InputError(
        "background must be geocausal.Flexible(), geocausal.KDE(), geocausal.LogLinear(...), or "
        f"geocausal.Uniform(), with the brackets, not {background!r}."
    )


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) else list(names)
