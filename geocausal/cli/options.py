"""The options of a study file, each with its flag: those of ``fit``, and those that lead to it.

``fit``'s own are declared in the library. Here are the files to read and write, and the arguments
of models, priors and backgrounds. A key has the name of the library's keyword, so that the
library's messages hold for study files.
"""

from dataclasses import replace
from typing import Any

from geocausal.core.estimation.priors import Priors
from geocausal.options import Option, Parameter, kinds
from geocausal.options.kinds import Kind, choice, labelled
from geocausal.results.pipeline import FIT_OPTIONS

SECTIONS = {
    "events": "The catalogue. Most files need only their path.",
    "cells": "The areas that are treated or not.",
    "seeds": "Voronoi cells, in place of the polygons. The seeds must not be the events.",
    "window": "A region to cut the cells to.",
    "zone": "Where the policy applies, in place of a column of treatment.",
    "sites": "Points or lines at which the policy acts. They give cells, or doses, or both.",
    "amounts": "What each site gave on each date, to be summed into the cells' doses.",
    "spells": "Cells that are treated more than once, in place of the time of treatment.",
    "treatment_table": "A table of the cells' dates, arms or doses, in place of their own columns.",
    "period": "Dates, or numbers if the events' times are numbers.",
    "policy": "How the treatment differs between cells, and whether it moves events.",
    "dose_table": "Doses that change in time, in place of a column of doses.",
    "model": "How events trigger others.",
    "priors": "What is believed of the triggering beforehand. Each prior is lognormal.",
    "background": "Where and when events arise by themselves.",
    "series": "Covariates in time, such as the weather, which hold for all the cells.",
    "fit": "How the model is fitted.",
    "bootstrap": "Further intervals, from refits to events that are simulated from the fit.",
    "output": "What to write.",
}
#: The sections whose keys are keywords of ``fit``, of a model or of a background.
FITTING = ("period", "policy", "model", "background", "fit")

_ETAS = ("model.name", "etas")
_TRIGGERING = ("model.name", "hawkes", "etas")
_HAWKES = ("model.name", "hawkes")
_KDE = ("background.name", "kde")

_MODELS = labelled(hawkes="Hawkes", etas="ETAS (earthquakes)", poisson="Poisson (no triggering)")
_MECHANISMS = labelled(
    separate="It changes the cascades that begin in a treated cell",
    shared="It changes the background alone",
    thinned="It stops a share of all events in a treated cell (thinning)",
)
_BACKGROUNDS = labelled(
    uniform="Uniform",
    kde="Smoothed from earlier events",
    flexible="Flexible (a level for each cell, and a curve in time)",
)
_RULES = labelled(
    centroid="It holds the cell's centroid",
    overlap="It covers half of the cell",
    intersects="It meets the cell (also for points and lines)",
)
#: The files that QGIS takes as layers, by section.
_LAYERS = {
    "events": Parameter("Events", geometry=("point", "table"), required=True),
    "cells": Parameter("Cells", geometry=("polygon", "table"), required=True),
    "zone": Parameter("Or the zone of the policy", geometry=("any",)),
    "sites": Parameter("Or the sites of the policy (points or lines)", geometry=("point", "line")),
    "amounts": Parameter("Amounts by site and date", advanced=True),
    "spells": Parameter("Or a table of spells (cell, start, end)"),
    "treatment_table": Parameter("Or a table of the cells' dates"),
    "dose_table": Parameter("Or doses by cell and date", advanced=True),
}
#: The options that many files have, by key: the kind, an example and the help.
_USUAL: dict[str, tuple[Kind, Any, str]] = {
    "crs": (kinds.CRS, "EPSG:4326",
            "The CRS of a file that has none, or none to take its numbers as given."),
    "encoding": (kinds.TEXT, "cp1251", "The encoding of text that is not Unicode."),
    "x": (kinds.COLUMN, "lon", "The column of longitude or easting."),
    "y": (kinds.COLUMN, "lat", "The column of latitude or northing."),
    "time": (kinds.COLUMN, "month", "The column of dates, if that is not evident."),
    "decimal": (choice(".", ","), ",", "The decimal mark, if no number settles it."),
    "dayfirst": (kinds.SWITCH, True,
                 "Whether 01/02/2024 is in February, if no other date settles it."),
    "id": (kinds.COLUMN, "well", "The column that names the cells, if that is not evident."),
    "unknown": (choice("refuse", "drop"), "drop",
                "What to do with rows that name no cell. Default: refuse."),
}  # fmt: skip


def _file(
    section: str,
    example: str,
    help: str,
    *more: Option | str,
    crs: bool = True,
    several: bool = False,
    needs: tuple[str, ...] = (),
) -> list[Option]:
    """Return the options of a file to read, and others that need it. The usual ones go by key."""
    flag = f"--{section.replace('_', '-')}"
    qgis = [_LAYERS[section]] if section in _LAYERS else []
    kind = replace(kinds.PATH, shape="list") if several else kinds.PATH
    file = Option(f"{section}.file", flag, kind, example, help, needs, qgis=qgis)
    text = "The layer, sheet or zipped file, if there are several."
    others = [Option(f"{section}.layer", f"{flag}-layer", kinds.TEXT, section, text)]
    for one in (*["crs"] * crs, "encoding", *more):
        if isinstance(one, str):
            one = Option(f"{section}.{one}", f"{flag}-{one}", *_USUAL[one])
        others.append(one)
    return [file, *(replace(option, needs=option.needs or (file.name,)) for option in others)]


def _prior(key: str, kind: Kind, example: float, help: str, label: str = "") -> Option:
    """Return the option of one field of `Priors`. One that has a label is on the form in QGIS."""
    flag = f"--prior-{key.replace('_', '-')}"
    if (default := getattr(Priors(), key)) is not None:
        help += f" Default: {default:g}."
    qgis = [Parameter(f"{label}, as believed beforehand", advanced=True)] if label else []
    return Option(f"priors.{key}", flag, kind, example, help, _TRIGGERING, qgis=qgis)


_OPTIONS = [
    *_file(
        "events", "events.csv",
        "Required. CSV, Excel, GeoPackage, shapefile, GeoJSON, Parquet, Stata, R, QuakeML or FDSN "
        "text; or a folder or a zip of them. Several are combined.",
        Option("events.x", "--x", *_USUAL["x"]),
        Option("events.y", "--y", *_USUAL["y"]),
        Option("events.time", "--time", kinds.COLUMNS, "time",
               "The column of times; several to join, such as a date and a time of day; or the "
               "earliest and the latest time of each event.",
               qgis=[Parameter("Time of each event", field_of="events", required=True)]),
        Option("events.timezone", "--timezone", kinds.TEXT, "America/Chicago",
               "The zone of times that carry none."),
        Option("events.date_format", "--date-format", kinds.TEXT, "%d/%m/%Y %H:%M",
               "A strptime layout; or unix, unix_ms or excel for dates that are numbers."),
        Option("events.dayfirst", "--dayfirst", *_USUAL["dayfirst"]),
        Option("events.decimal", "--decimal", *_USUAL["decimal"]),
        Option("events.keep", "--keep", kinds.ROWS, {"type": ["earthquake"]},
               "Keep only the rows that have one of these values, in each column named."),
        Option("events.drop", "--drop", kinds.ROWS, {"type": ["quarry blast", "explosion"]},
               "Drop the rows that have any of these values."),
        several=True,
    ),
    *_file(
        "cells", "counties.gpkg",
        "Required. Polygons: the cells, or the region that a grid, seeds or sites divide.",
        Option("cells.id", "--cells-id", kinds.COLUMN, "NAME",
               "The column that names the cells. By default they are numbered from 0.",
               qgis=[Parameter("Name of each cell", "ID", field_of="cells")]),
        Option("cells.treatment", "--treatment", kinds.COLUMN, "treated",
               "The column of 1/0, yes/no or true/false. Default: treated.",
               qgis=[Parameter("Whether each cell was treated", field_of="cells")]),
        Option("cells.grid_size", "--grid-size", kinds.KILOMETRES, 20,
               "Divide the region into a grid, with centres this many kilometres apart."),
        Option("cells.grid_shape", "--grid-shape", choice("square", "hex"), "hex",
               "The shape of the grid's cells. Default: square.", ("cells.grid_size",)),
    ),
    *_file(
        "seeds", "wells.csv", "Points, such as wells or clinics, in a table or a vector file.",
        "x", "y", "decimal",
        Option("seeds.id", "--seeds-id", kinds.COLUMN, "well", "The column that names the cells."),
    ),
    *_file("window", "region.gpkg", "Polygons, outside which nothing is studied."),
    *_file(
        "zone", "zone.geojson",
        "The policy's area: polygons or, with the rule intersects, points or lines.",
        Option("zone.rule", "--zone-rule", _RULES, "overlap",
               "Treat a cell if the zone holds its centroid (default), covers a share of it, or "
               "meets it.",
               default="centroid", qgis=[Parameter("The zone treats a cell if")]),
        Option("zone.min_share", "--zone-min-share", kinds.NUMBER, 0.5,
               "The share that the overlap rule asks for. Default: 0.5.", ("zone.rule", "overlap")),
    ),
    *_file(
        "sites", "cameras.gpkg", "Points or lines, in a vector file or a table.",
        "x", "y", "decimal",
        Option("sites.id", "--sites-id", kinds.COLUMN, "address",
               "The column that names the sites. By default they are numbered from 0.",
               qgis=[Parameter("Name of each site", field_of="sites")]),
        Option("sites.radius", "--radius", kinds.KILOMETRES, 0.25,
               "Divide the region into a treated zone of this many km around each site, and "
               "comparison cells.",
               limit="positive", qgis=[Parameter("Radius of each site's treated zone, in km")]),
        Option("sites.rings", "--ring", kinds.DISTANCES, [0.5, 0.75],
               "How many km from the site each further ring reaches.", ("sites.radius",),
               qgis=[Parameter("How far further rings reach, in km, such as 0.5 0.75", "RINGS")]),
        Option("sites.decay", "--decay", kinds.KILOMETRES, 10,
               "The km over which an amount's weight falls by a factor of e. By default it counts "
               "in its own cell alone.",
               limit="positive",
               qgis=[Parameter("Km over which the weight of a site's amount falls by a factor of e",
                               advanced=True)]),
        Option("sites.lag", "--dose-lag", kinds.DAYS, 30,
               "The days that an amount takes to act. Default: 0.",
               limit="zero or more",
               qgis=[Parameter("Days that a site's amount takes to act", advanced=True)]),
    ),
    *_file(
        "amounts", "injection.csv",
        "A row for each site and date, or a column for each date. By default, the sites' own "
        "columns that are named after dates.",
        "decimal", "time", "dayfirst",
        Option("amounts.id", "--amounts-id", kinds.COLUMN, "well",
               "The column that names the sites, if that is not evident."),
        Option("amounts.column", "--amounts-column", kinds.COLUMN, "barrels",
               "The column of amounts, if that is not evident."),
        needs=("sites.file",),
        crs=False,
    ),
    *_file(
        "spells", "campaigns.csv",
        "A row for each spell, with the columns cell, start and end, and optionally arm and dose.",
        "id", "unknown", "decimal", "dayfirst",
        crs=False,
    ),
    *_file(
        "treatment_table", "dates.csv",
        "A row for each cell, or for each treated one. Other options may name its columns.",
        "id", "unknown", "decimal",
        crs=False,
    ),
    *FIT_OPTIONS,
    Option("period.dayfirst", "--treatment-dayfirst", kinds.SWITCH, True,
           "Whether 01/02/2024 in those two columns is in February, if no other date settles it."),
    *_file(
        "dose_table", "doses.csv",
        "A table with a row for each cell and date, or with a column for each date. A dose holds "
        "until the cell's next.",
        "decimal", "time", "dayfirst", "id", "unknown",
        Option("dose_table.column", "--dose-table-column", kinds.COLUMN, "barrels",
               "The column of doses, if that is not evident."),
        Option("dose_table.repeats", "--dose-table-repeats", choice("once", "sum", "refuse"), "sum",
               "For a cell's several doses on one date: count identical rows once (default), add "
               "them all up, or refuse them."),
        crs=False,
    ),

    Option("model.name", "--model", _MODELS, "etas",
           "hawkes (default); etas, for events with magnitudes; or poisson, for no triggering.",
           default="hawkes", qgis=[Parameter("Model")]),
    Option("model.cross", "--cross", kinds.CROSS, True,
           "Whether a child's label can differ from its parent's. Default: no.", _TRIGGERING),
    Option("model.triggering", "--triggering", _MECHANISMS, "shared",
           "Whether treatment gives cascades a kernel of their own (default), changes the "
           "background alone, or stops a share of all that would happen in a treated cell.",
           _TRIGGERING,
           default="separate", qgis=[Parameter("What treatment does")]),
    Option("model.lag", "--lag", kinds.LAW, "lognorm(0.95, scale=17.5)",
           "The law of the days from a parent to its child: exponential (default), lognormal or "
           "power-law, to estimate; or a known distribution of scipy.stats, with its numbers.",
           _HAWKES,
           qgis=[Parameter("Law of the days from a parent to its child, for Hawkes",
                           advanced=True)]),
    Option("model.distance", "--distance", kinds.LAW, "power-law",
           "The law of the km from a parent to its child: gaussian (default), lognormal or "
           "power-law, to estimate; or a known distribution, likewise.", _HAWKES,
           qgis=[Parameter("Law of the kilometres from a parent to its child, for Hawkes",
                           advanced=True)]),
    Option("model.max_lag", "--max-lag", kinds.DAYS, 100,
           "Where triggering ends, in days. Default: automatic, and 100 for etas.", _TRIGGERING),
    Option("model.max_distance", "--max-distance", kinds.KILOMETRES, 40,
           "Where triggering ends, in km. Default: automatic, and 40 for etas.", _TRIGGERING),
    Option("model.magnitude", "--magnitude", kinds.COLUMN, "mag",
           "The column of magnitudes. Default: mag.", _ETAS,
           qgis=[Parameter("Magnitude of each event, for ETAS", field_of="events")]),
    Option("model.m0", "--m0", kinds.NUMBER, 2.5,
           "The magnitude of completeness. By default, the smallest.", _ETAS,
           qgis=[Parameter("Magnitude of completeness, for ETAS")]),
    Option("model.shared_alpha", "--shared-alpha", kinds.SWITCH, False,
           "Whether magnitude raises every productivity alike. Default: yes.", _ETAS),
    Option("model.lag_decay", "--lag-decay", kinds.NUMBER, 0.95,
           "End triggering where the kernel has lost this share of its height.", _ETAS),
    Option("model.magnitudes", "--magnitudes", choice("observed", "gutenberg-richter"),
           "gutenberg-richter", "The law of future magnitudes. Default: observed.", _ETAS),
    Option("model.b_value", "--b-value", kinds.NUMBER, 1.0,
           "The slope of the Gutenberg-Richter law. By default it is estimated.", _ETAS),
    Option("model.m_max", "--m-max", kinds.NUMBER, 6.5,
           "The upper end of that law. By default, the largest magnitude.", _ETAS),
    Option("model.dispersal", "--dispersal", kinds.DISPERSAL, True,
           "Whether events are displaced at random, or by how many km. Default: no.",
           ("model.name", "poisson")),

    _prior("lag", kinds.DAYS, 25,
           "The typical days from a parent to its child. Default: 1% of the period.",
           "Typical days from a parent to its child"),
    _prior("distance", kinds.KILOMETRES, 1,
           "The typical km from a parent to its child. Default: 2% of the window's side.",
           "Typical kilometres from a parent to its child"),
    _prior("branching", kinds.NUMBER, 0.8, "The mean number of children.",
           "Mean number of children"),
    _prior("lag_spread", kinds.SPREAD, 0.5,
           "The standard deviation of the log of the lag."),
    _prior("distance_spread", kinds.SPREAD, 0.5, "The same for the distance."),
    _prior("branching_spread", kinds.SPREAD, 0.5, "The same for the children."),
    _prior("shape_spread", kinds.SPREAD, 0.5,
           "The same for the weight of a kernel's tail."),
    _prior("treated_branching_spread", kinds.SPREAD, 1.5,
           "The spread of the treated productivity about the control's."),
    _prior("treated_kernel_spread", kinds.SPREAD, 0.5,
           "The spread of the treated kernel's rates about the control's."),
    _prior("productivity_spread", kinds.SPREAD, 0.1,
           "How far productivity may differ for reasons other than the policy."),
    _prior("reach_weight", kinds.NUMBER, 0,
           "How much regional shocks and lasting hot spots cast doubt on triggering like them."),

    Option("background.name", "--background", _BACKGROUNDS, "kde",
           "flexible (default), with a level for each cell, a curve in time and hot spots; "
           "uniform; or kde, smoothed from the first half of the earlier events.",
           default="flexible", qgis=[Parameter("Background")]),
    Option("background.bandwidth", "--bandwidth", kinds.BANDWIDTH, 5,
           "The smoothing, in km, or a rule for it. Default: cv, cross-validation.", _KDE),
    Option("background.multiplier", "--bandwidth-multiplier", kinds.NUMBER, 2,
           "Scales the bandwidth. Default: 1.", _KDE),
    Option("background.floor", "--floor", kinds.NUMBER, 0.05,
           "The share of the background that is spread evenly. Default: 0.05.", _KDE),
    Option("background.per_cell", "--per-cell", kinds.SWITCH, True,
           "Whether to normalise the smoothing within each cell. Default: no.", _KDE),
    Option("background.covariates", "--covariate", kinds.COLUMNS, ["income", "urban"],
           "Columns of the cells, in which the background's logarithm is linear. Text counts as "
           "categories."),
    Option("background.categories", "--category", kinds.COLUMNS, ["land_use"],
           "More covariates, or those of layers, whose numbers are codes of categories.",
           ("background.name", "flexible")),
    Option("background.covariate_layers", "--covariate-layer", kinds.PATHS,
           {"income": "tracts.gpkg"}, "More covariates: a column, and the polygons that have it."),
    Option("background.covariate_rasters", "--covariate-raster", kinds.PATHS,
           {"slope": "slope.tif"}, "More covariates, by name, from rasters."),
    Option("background.exposure", "--exposure", kinds.COLUMN, "population",
           "A column of the cells with a count that the background is proportional to."),
    Option("background.exposure_layer", "--exposure-layer", kinds.PATH, "tracts.gpkg",
           "Other polygons that have that column.", ("background.exposure",)),
    Option("background.exposure_raster", "--exposure-raster", kinds.PATH, "population.tif",
           "Such a count, from a raster."),
    Option("background.trend", "--trend", kinds.SWITCH, True,
           "Whether a uniform or kde background grows or shrinks with time. Default: no."),
    Option("background.season", "--season", kinds.DAYS, 365.25,
           "The length of a cycle in the background, in days."),
    Option("background.shared", "--shared", kinds.SHARED, False,
           "Whether treatment leaves the coefficients alone (default), or which it leaves, in a "
           "uniform or kde background."),
    *_file(
        "series", "weather.csv", "A table with a row for each date. A value holds until the next.",
        "decimal", "time", "dayfirst",
        Option("series.columns", "--series-column", kinds.COLUMNS, ["rain"],
               "The covariates. By default, all columns of numbers."),
        crs=False,
    ),

    Option("bootstrap.n", "--bootstrap", kinds.INTEGER, 200, "The number of refits."),
    Option("bootstrap.n_jobs", "--jobs", kinds.INTEGER, -1,
           "The number of processes, or -1 for every core. Default: 1.", ("bootstrap.n",)),
    Option("bootstrap.checkpoint", "--checkpoint", kinds.PATH, "refits.jsonl",
           "A .jsonl that records each refit, so that a second run resumes.", ("bootstrap.n",)),

    Option("output.file", "--output", kinds.PATH, "result.gpkg",
           "A .gpkg, which opens styled in QGIS and is the saved fit; or a .shp."),
    Option("output.map", "--map", kinds.PATH, "effect.png",
           "A map of the effects: .png, .svg or .pdf."),
    Option("output.raster", "--raster", kinds.PATH, "expected.tif",
           "A GeoTIFF of the expected counts. It needs rasterio."),
    Option("output.raster_size", "--raster-size", kinds.KILOMETRES, 2,
           "The side of a pixel, in km. By default it suits the region.", ("output.raster",)),
    Option("output.report", "--report", kinds.PATH, "report.html",
           "One HTML page with the answer, maps, assumptions and diagnostics."),
    Option("output.title", "--title", kinds.TITLE, "The effect of the policy",
           "The report's heading.", ("output.report",)),
    Option("output.placebos", "--placebos", kinds.SWITCH, False,
           "Whether the report has the slower checks that refit the model. Default: yes.",
           ("output.report",)),
]  # fmt: skip

OPTIONS = {option.name: option for option in _OPTIONS}
REQUIRED = ("events.file", "cells.file", "period.treatment_time")
#: Any of these can stand for the time of treatment. A dose without one holds throughout.
INSTEAD_OF_TIME = (
    "treatment_table.file",
    "policy.dose",
    "dose_table.file",
    "sites.file",
    "spells.file",
)
#: Of each group, at most one may be set.
RIVALS = (
    ("cells.id", "cells.grid_size", "seeds.file", "sites.radius"),
    ("zone.file", "sites.radius"),
    ("cells.treatment", "zone.file", "spells.file"),
    ("treatment_table.file", "sites.radius"),
    ("treatment_table.file", "spells.file"),
    ("period.treatment_time", "spells.file"),
    ("period.treatment_end", "spells.file"),
    ("background.exposure", "background.exposure_raster"),
    ("policy.dose", "dose_table.file"),
)


def in_section(section: str) -> list[Option]:
    """List the options of one table of the study file."""
    return [option for option in _OPTIONS if option.section == section]
