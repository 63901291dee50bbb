"""What a fit reads from the columns of cells that were made around sites."""

import numpy as np
import pandas as pd
import shapely

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, warn
from geocausal.messages import Message

#: A cell's ring, which is 0 for the zone itself, and its distances from the site.
RING_COLUMNS = ("ring", "ring_from", "ring_to")
NO_OTHER_ARMS = Message(
    "The rings around the sites are this study's arms, so it can have no others. "
    "Drop {arm=} and any arms of the spells, or make the cells without rings."
)


def has_rings(cells: pd.DataFrame) -> bool:
    """Tell whether these are cells around sites, with rings beyond their zones."""
    return {"site", *RING_COLUMNS} <= set(cells.columns) and bool((ring_numbers(cells) > 0).any())


def ring_numbers(cells: pd.DataFrame) -> Array:
    """Return each cell's ring, with NaN for a comparison cell."""
    return pd.to_numeric(cells["ring"], errors="coerce").to_numpy(float, na_value=np.nan)


def ring_arms(cells: pd.DataFrame) -> pd.Series:
    """Return each cell's ring as the name of an arm. The zone comes first."""
    rings = pd.Series(ring_numbers(cells), cells.index)
    names = {ring: f"ring_{int(ring)}" if ring else "zone" for ring in np.unique(rings.dropna())}
    return rings.map(names).astype(pd.CategoricalDtype(list(names.values())))


def with_their_rings(cells: pd.DataFrame, marked: Array) -> Array:
    """Add the rings to the marked cells, but for those of sites whose zone is not marked."""
    if not has_rings(cells):
        return marked
    rings = ring_numbers(cells)
    unmarked_sites = cells["site"][(rings == 0) & ~marked]
    return marked | ((rings > 0) & ~cells["site"].isin(unmarked_sites).to_numpy())


def zones_of(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the cell of each site itself, if these are cells around sites."""
    if not {"site", *RING_COLUMNS} <= set(cells.columns):
        return cells.iloc[:0]
    return cells[cells["site"].notna() & ~(ring_numbers(cells) > 0)].drop_duplicates("site")


def followed_by_rings(spells: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Give each ring that has no spells those of its site's zone. Cells go by their position."""
    if not has_rings(cells):
        return spells
    if "arm" in spells and not spells["arm"].isin(ring_arms(cells).dropna()).all():
        raise InputError(NO_OTHER_ARMS)
    spells = spells.drop(columns="arm", errors="ignore")
    ring = ring_numbers(cells)
    site = pd.factorize(cells["site"])[0]
    bare = np.setdiff1d(np.flatnonzero(ring > 0), spells["cell"])
    of_zones = spells[ring[spells["cell"]] == 0]
    of_sites = of_zones.assign(site=site[of_zones["cell"]]).drop(columns="cell")
    of_rings = pd.DataFrame({"cell": bare, "site": site[bare]}).merge(of_sites, on="site")
    return pd.concat([spells, of_rings.drop(columns="site")], ignore_index=True)


def report_shared_places(spells: pd.DataFrame, cells: pd.DataFrame, polygons: Array) -> None:
    """Point out the zones that overlapped, and were divided before their dates were known."""
    if zones_of(cells).empty or "start" in cells:
        return
    zones = np.flatnonzero(ring_numbers(cells) == 0)
    dates = spells.groupby("cell")[["start", "end"]].agg(frozenset).apply(tuple, axis=1)
    kind = pd.factorize(dates.reindex(zones))[0]
    one, other = shapely.STRtree(polygons[zones]).query(polygons[zones], "intersects")
    if len(mixed := np.unique(one[kind[one] != kind[other]])):
        warn(
            f"The zones of sites {listing(cells['site'].iloc[zones[mixed]])} overlap, and their "
            "spells differ. A shared place has the spells of one site, and counts as untreated "
            "while only the other is on. To avoid that, give the sites a row for each spell."
        )
