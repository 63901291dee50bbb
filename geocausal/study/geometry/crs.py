"""The flat surface, in kilometres, on which a study is computed."""

from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any, cast

import numpy as np
import shapely
from geopandas import GeoSeries
from pyproj import CRS, Geod, Transformer
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import LambertAzimuthalEqualAreaConversion
from pyproj.exceptions import ProjError

from geocausal.errors import InputError, listing, warn
from geocausal.messages import phrase
from geocausal.study.geometry.edges import Mapping, bend, edges, is_polygonal, steps

_AREA_ERROR = 0.005
_LENGTH_ERROR = 0.025
_LENGTH_ERROR_TO_WARN = 0.1
_RELATIVE_TOLERANCE = 5e-7
_LARGEST_TOLERANCE_KM = 0.001
_WEB_MERCATOR_RADIUS = 6_378_137

SWAP_REMEDY = "x must be the longitude or easting, and y the latitude or northing. " + phrase(
    "Exchange them with frame.set_geometry(frame.geometry.transform(lambda xy: xy[:, ::-1])).",
    "For a table of events, exchange the columns of --x and --y. Mend other layers in a GIS.",
)


@dataclass(frozen=True)
class Plane:
    """A projection to kilometres that suits a set of cells.

    Attributes
    ----------
    wkt : str or None
        The projected CRS, or None if coordinates are taken as given.
    scale : float
        Kilometres per unit of that CRS.
    tolerance : float
        How far, in kilometres, a projected edge may stray from its true curve.
    meridian : float or None
        The central longitude of a local projection. None if the cells' own CRS is kept.
    description : str
        A phrase for the summary.
    """

    wkt: str | None
    scale: float
    tolerance: float
    meridian: float | None
    description: str

    @classmethod
    def for_cells(cls, geometry: GeoSeries, what: str = "cells") -> "Plane":
        """Keep the cells' CRS if it barely distorts them, and otherwise make a local one."""
        shapes = geometry.to_numpy()
        shapes = shapes[is_polygonal(shapes)]
        if not len(shapes):
            raise InputError(f"The {what} must be polygons, but there is no polygon among them.")
        xy = shapely.get_coordinates(shapes)
        _require_finite(xy, what)
        extent = float(np.ptp(xy, axis=0).max())
        if geometry.crs is None:
            description = "no CRS: coordinates are taken as given"
            return cls(None, 1.0, _RELATIVE_TOLERANCE * extent, None, description)

        crs = _horizontal(geometry.crs)
        if crs.is_geocentric:
            raise InputError(f"The {what} are in a geocentric CRS. Use to_crs(4326) first.")
        if crs.is_geographic:
            _require_degrees(xy, crs, what)
        elif not crs.is_projected or _barely_distorts(crs, xy):
            scale = crs.axis_info[0].unit_conversion_factor / 1000
            return cls(crs.to_wkt(), scale, _tolerance(extent * scale), None, f"{crs.name}, in km")
        return cls._local(shapes, crs, what)

    @classmethod
    def _local(cls, polygons: np.ndarray, crs: CRS, what: str) -> "Plane":
        start, end, _ = edges(polygons)
        step = steps(start, end, _turn(crs))
        may_bulge = np.abs(step).max(axis=1) > 1e-3 * np.ptp(start, axis=0).max()
        middles = start[may_bulge] + step[may_bulge] / 2
        outline = np.vstack([shapely.get_coordinates(polygons), middles])
        degrees = _to_degrees(crs, outline)
        _require_finite(degrees, what)
        lon, lat, reach = _centre(degrees)
        if reach > np.pi / 2:
            raise InputError(
                f"The {what} span more than a hemisphere, which no flat map can hold without "
                "gross distortion. Study one region at a time."
            )
        stretch = 1 / np.cos(reach / 2) - 1
        if stretch > _LENGTH_ERROR_TO_WARN:
            warn(
                f"The {what} cover so much of the globe that distances at their edge are off by "
                f"up to {stretch:.0%} on a flat map. Areas are right. Consider a smaller region."
            )
        description = f"Lambert equal-area projection centred on lon {lon:g}, lat {lat:g}, in km"
        local = ProjectedCRS(
            LambertAzimuthalEqualAreaConversion(lat, lon),
            name="Local Lambert equal-area",
            geodetic_crs=crs.geodetic_crs,
        )
        meridian = lon % 360 if degrees[:, 0].max() > 180 else lon
        return cls(local.to_wkt(), 0.001, _tolerance(2 * 6371 * reach), meridian, description)

    @property
    def slack(self) -> float:
        """The distance, in kilometres, under which two places count as one.

        It covers rounding and, in a local projection, the chords that stand in for curved edges.
        """
        return self.tolerance * (0.01 if self.meridian is None else 3)

    def project(self, geometry: GeoSeries, what: str) -> np.ndarray:
        """Return geometries in kilometres, with vertices added where their edges bend.

        Neighbours that share an edge still share it exactly. At a T-junction they agree to
        within `tolerance`, which a `Partition` then closes.
        """
        crs = self._crs_of(geometry.crs, what)
        shapes = shapely.force_2d(geometry.to_numpy())
        xy = shapely.get_coordinates(shapes)
        _require_finite(xy, what)
        if crs is not None and crs.is_geographic:
            _require_degrees(xy, crs, what)
        forward = self._forward(crs, what)

        def checked(xy: np.ndarray) -> np.ndarray:
            return _require_finite(forward(xy), what)

        if self._is_own(crs):
            return shapely.transform(shapes, forward)
        return bend(shapes, checked, self.tolerance, _turn(crs))

    def project_points(self, geometry: GeoSeries, what: str) -> np.ndarray:
        """Return points as (n, 2) kilometres: NaN where missing, inf where impossible."""
        return self.project_xy(point_coordinates(geometry, what), geometry.crs, what)

    def project_xy(self, xy: np.ndarray, crs: CRS | None, what: str) -> np.ndarray:
        """Do as `project_points` does, for an array of coordinates in `crs`."""
        crs = self._crs_of(crs, what)
        present = ~np.isnan(xy).any(axis=1)
        possible = np.isfinite(xy).all(axis=1)
        if crs is not None and crs.is_geographic:
            _require_degrees(xy[possible], crs, what, strays=True)
            possible &= _on_globe(xy, crs)
        result = np.full(xy.shape, np.inf)
        result[possible] = self._forward(crs, what)(xy[possible])
        result[~np.isfinite(result).all(axis=1)] = np.inf
        result[~present] = np.nan
        return result

    def unproject(self, geometries: np.ndarray, crs: Any) -> GeoSeries:
        """Return geometries in kilometres to a CRS.

        Longitudes run on past 180 degrees, so that shapes on the antimeridian stay whole.
        """
        target = self._crs_of(None if crs is None else CRS.from_user_input(crs), "results")
        shapes = np.asarray(geometries, dtype=object)
        if target is None or self._is_own(target):
            return GeoSeries(shapely.transform(shapes, lambda xy: xy / self.scale), crs=crs)
        turn = _turn(target)
        km_per_unit = target.axis_info[0].unit_conversion_factor * (6378 if turn else 0.001)
        backward = self._backward(target)
        return GeoSeries(bend(shapes, backward, self.tolerance / km_per_unit), crs=crs)

    def to_lon_lat(self, xy: np.ndarray) -> np.ndarray:
        """Return the longitude and latitude of points in kilometres. The plane needs a datum."""
        return self._backward(_geodetic(_parse(self.wkt)))(xy)

    @property
    def on_earth(self) -> bool:
        """Whether places on the plane have a longitude and a latitude."""
        return self.wkt is not None and _parse(self.wkt).is_projected

    def to_dict(self) -> dict[str, Any]:
        """Return the plane as values that JSON can hold."""
        return asdict(self)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Plane":
        """Rebuild a plane from `to_dict`."""
        return cls(**values)

    def _crs_of(self, crs: CRS | None, what: str) -> CRS | None:
        if crs is None and self.wkt is not None:
            raise InputError(
                f"The cells have a CRS, but there is no CRS on the {what}. Declare it with "
                "set_crs(): set_crs(cells.crs) if they are in the cells' units, or set_crs(4326) "
                "for longitude and latitude."
            )
        if crs is not None and self.wkt is None:
            raise InputError(
                f"There is a CRS on the {what} ({crs.name}), but the cells have no CRS. "
                "Declare theirs with set_crs()."
            )
        return None if crs is None else _horizontal(crs)

    def _is_own(self, crs: CRS | None) -> bool:
        return crs is None or crs == _parse(self.wkt)

    def _forward(self, crs: CRS | None, what: str) -> Mapping:
        if crs is None or self._is_own(crs):
            return lambda xy: xy * self.scale
        try:
            transformer = _transformer(crs, _parse(self.wkt))
        except ProjError as error:
            raise InputError(
                f"The CRS of the {what} ({crs.name}) cannot be converted to that of the cells. "
                "Give both the same CRS."
            ) from error
        return lambda xy: _apply(transformer, xy) * self.scale

    def _backward(self, target: CRS) -> Mapping:
        own = _parse(self.wkt)
        turn = _turn(target)
        transformer = _transformer(own, target)
        operation = target.coordinate_operation
        if operation is not None and "Pseudo Mercator" in operation.method_name:
            turn = 2 * np.pi * _WEB_MERCATOR_RADIUS

        def backward(xy: np.ndarray) -> np.ndarray:
            result = _apply(transformer, xy / self.scale)
            if turn is not None and self.meridian is not None:
                result[:, 0] -= turn * np.round(result[:, 0] / turn - self.meridian / 360)
            return result

        return backward


def point_coordinates(geometry: GeoSeries, what: str) -> np.ndarray:
    """Return the (n, 2) coordinates of points, with NaN for missing and empty ones."""
    shapes = geometry.to_numpy()
    kind = shapely.get_type_id(shapes)
    count = shapely.get_num_coordinates(shapes)
    kinds = [shapely.GeometryType.POINT, shapely.GeometryType.MULTIPOINT]
    wrong = (count > 1) | ((count == 1) & ~np.isin(kind, kinds))
    if wrong.any():
        raise InputError(
            f"The {what} must be single points, but {wrong.sum():,} of them are of type "
            f"{listing(geometry[wrong].geom_type.unique())} (rows "
            f"{listing(geometry.index[wrong])}). Use explode() for multipoints, or "
            "representative_point() for other shapes."
        )
    xy = np.full((len(shapes), 2), np.nan)
    xy[count == 1] = shapely.get_coordinates(shapes[count == 1])
    return xy


@lru_cache(maxsize=32)
def _parse(wkt: str) -> CRS:
    return CRS.from_wkt(wkt)


@lru_cache(maxsize=32)
def _transformer(source: CRS, target: CRS) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)


def _apply(transformer: Transformer, xy: np.ndarray) -> np.ndarray:
    # pyproj takes an array of one value for a scalar.
    x, y = xy.T.tolist() if len(xy) == 1 else xy.T
    return np.column_stack(transformer.transform(x, y))


def _horizontal(crs: CRS) -> CRS:
    return crs.to_2d() if len(crs.axis_info) > 2 and not crs.is_geocentric else crs


def _geodetic(crs: CRS) -> CRS:
    return cast(CRS, crs.geodetic_crs)


def _tolerance(extent: float) -> float:
    return float(min(_RELATIVE_TOLERANCE * extent, _LARGEST_TOLERANCE_KM))


def _turn(crs: CRS | None) -> float | None:
    """Return a full circle in the units of a geographic CRS, and None for any other."""
    if crs is None or not crs.is_geographic:
        return None
    return round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6)


def _to_degrees(crs: CRS, xy: np.ndarray) -> np.ndarray:
    if not crs.is_geographic:
        xy = _apply(_transformer(crs, _geodetic(crs)), xy)
        crs = _geodetic(crs)
    return xy * (360 / (_turn(crs) or 360))


def _on_globe(xy: np.ndarray, crs: CRS) -> np.ndarray:
    lon, lat = np.abs(_to_degrees(crs, xy)).T
    return (lon <= 360) & (lat <= 90)


def _require_degrees(xy: np.ndarray, crs: CRS, what: str, *, strays: bool = False) -> None:
    """Refuse coordinates that cannot be lon/lat. With `strays`, some of them may be wrong."""
    wrong = ~_on_globe(xy, crs)
    if not wrong.any():
        return
    reversible = _on_globe(xy[:, ::-1], crs)
    swapped = (wrong & reversible).mean() > 0.5 if strays else reversible.all()
    x, y = xy[wrong][0]
    if swapped:
        raise InputError(
            f"Longitude and latitude look swapped in the {what}: ({x:g}, {y:g}) lies beyond "
            "the pole. " + SWAP_REMEDY
        )
    if wrong.all() or not strays:
        raise InputError(
            f"The CRS of the {what} ({crs.name}) is in degrees, but ({x:g}, {y:g}) is not a "
            "longitude and a latitude. Declare the true CRS with set_crs(..., allow_override=True)."
        )


def _require_finite(xy: np.ndarray, what: str) -> np.ndarray:
    if not np.isfinite(xy).all():
        raise InputError(
            f"Some coordinates of the {what} are not finite, or cannot be projected. Check the "
            "CRS, and that longitude and latitude are not swapped."
        )
    return xy


def _centre(degrees: np.ndarray) -> tuple[float, float, float]:
    """Return the middle of some places, and the angle in radians to the farthest of them.

    The middle is that of their box in space, which has no seam and no pole.
    """
    lon, lat = np.radians(degrees).T
    places = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = places.min(axis=1) + places.max(axis=1)
    lon_0 = np.arctan2(y, x)
    lat_0 = np.arctan2(z, np.hypot(x, y))
    haversine = (
        np.sin((lat - lat_0) / 2) ** 2
        + np.cos(lat) * np.cos(lat_0) * np.sin((lon - lon_0) / 2) ** 2
    )
    reach = 2 * np.arcsin(np.sqrt(min(haversine.max(), 1)))
    return round(float(np.degrees(lon_0)), 2), round(float(np.degrees(lat_0)), 2), float(reach)


def _barely_distorts(crs: CRS, xy: np.ndarray) -> bool:
    """Measure short steps on the map against the ellipsoid, all over the points' convex hull."""
    hull = shapely.convex_hull(shapely.linestrings(xy))
    west, south, east, north = hull.bounds
    x, y = np.meshgrid(np.linspace(west, east, 9), np.linspace(south, north, 9))
    lattice = np.column_stack([x.ravel(), y.ravel()])
    lattice = lattice[shapely.intersects_xy(hull, lattice)]
    places = np.vstack([shapely.get_coordinates(hull), lattice])

    metres = 10.0
    geod = cast(Geod, crs.get_geod())
    origin = _to_degrees(crs, places)
    columns = []
    for step in np.eye(2) * metres / crs.axis_info[0].unit_conversion_factor:
        azimuth, _, length = geod.inv(*origin.T, *_to_degrees(crs, places + step).T)
        columns.append(length / metres * [np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
    jacobians = np.transpose(columns)
    if not np.isfinite(jacobians).all():
        return False
    scales = np.linalg.svd(jacobians, compute_uv=False)
    return bool(
        np.abs(scales.prod(axis=1) - 1).max() <= _AREA_ERROR
        and np.abs(scales - 1).max() <= _LENGTH_ERROR
    )
