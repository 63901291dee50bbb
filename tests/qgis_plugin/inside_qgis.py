"""Scenarios that run in QGIS's own Python, on the installed plugin. Each returns what it saw.

Usage: python3 inside_qgis.py FOLDER. The folder holds the plugin and the study.
"""

import json
import os
import shutil
import sys
import traceback
from pathlib import Path
from unittest import mock

from qgis import utils
from qgis.core import (
    QgsApplication,
    QgsExpression,
    QgsFeature,
    QgsFeatureRequest,
    QgsGeometry,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProject,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QDate, QDateTime, QTime

folder = Path(sys.argv[1])
application = QgsApplication([], True, str(folder / "profile"))
application.initQgis()
logged = []
application.messageLog().messageReceived.connect(
    lambda text, tag, level: logged.append(f"{tag}: {text}") if level in (1, 2) else None
)
sys.path += [str(Path(QgsApplication.pkgDataPath(), "python", "plugins"))]
utils.plugin_paths = [str(folder / "profile" / "python" / "plugins")]
sys.path += utils.plugin_paths

import processing  # noqa: E402
from processing.core.Processing import Processing  # noqa: E402
from processing.core.ProcessingConfig import ProcessingConfig  # noqa: E402
from processing.gui.Postprocessing import handleAlgorithmResults  # noqa: E402

Processing.initialize()
utils.updateAvailablePlugins()
assert utils.pluginMetadata("geocausal_qgis", "hasProcessingProvider") == "yes"
assert utils.loadPlugin("geocausal_qgis") and utils.startPlugin("geocausal_qgis")
project, study = QgsProject.instance(), json.loads((folder / "study.json").read_text())
RESULT = str(folder / "résultat 'one'.gpkg")


class Feedback(QgsProcessingFeedback):
    def __init__(self, cancel_at=None):
        super().__init__()
        self.cancel_at, self.steps, self.warnings, self.percent = cancel_at, [], [], []
        self.log = []
        self.progressChanged.connect(self.percent.append)

    def setProgressText(self, text):
        self.steps.append(text)
        if text == self.cancel_at:
            self.cancel()

    def pushInfo(self, text):
        self.log.append(text)

    def pushWarning(self, text):
        self.warnings.append(text)


def memory_layer(definition, names, rows):
    layer = QgsVectorLayer(definition, "in memory", "memory")
    layer.dataProvider().renameAttributes(dict(enumerate(names)))
    layer.updateFields()
    features = []
    for wkt, *values in rows:
        features.append(QgsFeature(layer.fields()))
        features[-1].setGeometry(QgsGeometry.fromWkt(wkt))
        features[-1].setAttributes(values)
    assert layer.dataProvider().addFeatures(features)[0]
    return project.addMapLayer(layer)


events = memory_layer(
    "Point?crs=EPSG:32614&field=a:datetime&field=b:string&field=c:integer",
    [study["time"], "fid", "real"],
    [
        (wkt, QDateTime(QDate(*day), QTime(*clock)), *rest)
        for wkt, day, clock, *rest in study["events"]
    ],
)
events.setSubsetString("real = 1")
cells = memory_layer(
    "Polygon?crs=EPSG:32614&field=a:string&field=b:string&field=c:integer",
    [study["id"], study["treatment"], "geom"],
    study["cells"],
)
FORM = {
    "EVENTS": events,
    "TIME": study["time"],
    "CELLS": cells,
    "ID": study["id"],
    "TREATMENT": study["treatment"],
    "TREATMENT_TIME": study["treatment_time"],
    "START": study["start"],
    "END": study["end"],
    "OUTPUT": str(folder / "never.gpkg"),
}


def describe(layer):
    return {
        "valid": layer.isValid(),
        "renderer": layer.renderer().type() if layer.isSpatial() else None,
        "count": layer.featureCount(),
    }


def run(name, parameters, feedback=None):
    feedback, context = feedback or Feedback(), QgsProcessingContext()
    context.setProject(project)
    before = set(project.mapLayers())
    try:
        results = processing.run(f"geocausal:{name}", parameters, load_layers, feedback, context)
    except QgsProcessingException as error:
        return {"error": str(error), "steps": feedback.steps, "warnings": feedback.warnings}
    layers = [layer for key, layer in project.mapLayers().items() if key not in before]
    return {
        "results": results,
        "layers": {layer.name(): describe(layer) for layer in layers},
        "steps": feedback.steps,
        "percent": feedback.percent,
        "warnings": feedback.warnings,
        "log": feedback.log,
    }


def load_layers(algorithm, context, feedback):
    """Load the layers as the toolbox does, but keep its progress out of ours."""
    return handleAlgorithmResults(algorithm, context, QgsProcessingFeedback())


def estimate():
    extra = "--method naive --fixed 'beta_1=4' --intervals model"
    return run("estimate", {**FORM, "BACKGROUND": 0, "OUTPUT": RESULT, "EXTRA": extra})


def styles():
    logged.clear()
    names = ("cells", "events", "flows")
    found = {name: describe(QgsVectorLayer(f"{RESULT}|layername={name}")) for name in names}
    application.processEvents()
    return {"layers": found, "logged": list(logged)}


def marks():
    """Apply the style's last two rules to cells, some of which are given other intervals."""
    styled = QgsVectorLayer(f"{RESULT}|layername=cells")
    layer = styled.materialize(QgsFeatureRequest())
    ends = [layer.fields().indexOf(name) for name in ("effect_lo", "effect_hi")]
    changes = {
        k + 1: dict(zip(ends, pair, strict=True)) for k, pair in enumerate(study["intervals"])
    }
    assert layer.dataProvider().changeAttributeValues(changes)
    return {
        rule.label(): {
            "cells": [feature["cell"] for feature in layer.getFeatures(rule.filterExpression())],
            "fill": rule.symbol().symbolLayer(0).properties().get("style"),
        }
        for rule in styled.renderer().rootRule().children()[-2:]
    }


def evaluate():
    (layer,) = project.mapLayersByName("résultat 'one': effect by cell")
    layer.startEditing()
    (feature,) = layer.getFeatures(f"cell = {QgsExpression.quotedString(study['added'])}")
    layer.changeAttributeValue(feature.id(), layer.fields().indexOf("treated"), True)
    form = {"FIT": RESULT, "CELLS": layer, "TREATMENT": "treated"}
    return run("evaluate", {**form, "OUTPUT": str(folder / "plan.gpkg")})


def again():
    """Write another allocation over a file whose map and table are open."""

    def shown(layer, field):
        return [feature[field] for feature in layer.getFeatures()]

    def legend(layer):
        return [rule.label() for rule in layer.renderer().rootRule().children()]

    (old,) = (layer for layer in project.mapLayers().values() if layer.name().startswith("plan: "))
    path = folder / "plan.gpkg"
    table = project.addMapLayer(QgsVectorLayer(f"{path}|layername=estimands"))
    shutil.copy(path, folder / "first plan.gpkg")
    before = {"map": shown(old, "effect"), "table": shown(table, "value"), "legend": legend(old)}
    form = {"FIT": RESULT, "CELLS": cells, "ID": study["id"], "TREATMENT": "geom"}
    run("evaluate", {**form, "OUTPUT": str(path)})
    after = [
        {"map": shown(layer, "effect"), "table": shown(table, "value"), "legend": legend(layer)}
        for layer in project.mapLayersByName(old.name())
    ]
    copy = shutil.copy(path, folder / "second plan.gpkg")
    return {
        "before": before,
        "after": after,
        "legend": legend(QgsVectorLayer(f"{copy}|layername=cells")),
    }


def roll_out():
    """Fit dates, arms and a table of doses. Then move a start in the result, and evaluate it."""
    waves = memory_layer(
        "Polygon?crs=EPSG:32614&field=a:string&field=b:date&field=c:string&field=d:string",
        ["name", "began", "ended", "kind"],
        [(wkt, name, day and QDate(*day), *rest) for wkt, name, day, *rest in study["waves"]],
    )
    doses = memory_layer(
        "None?field=a:string&field=b:date&field=c:double",
        ["name", "month", "hours"],
        [("", name, QDate(*day), dose) for name, day, dose in study["doses"]],
    )
    form = {key: FORM[key] for key in ("EVENTS", "TIME", "START", "END")}
    form.update(CELLS=waves, ID="name", START_FIELD="began", END_FIELD="ended", ARM="kind")
    form.update(DOSE_TABLE=doses, DISPLACEMENT=True, MODEL=2, EXTRA="--paths 2000")
    path = str(folder / "waves.gpkg")
    fitted = run("estimate", {**form, "OUTPUT": path})
    both = run("estimate", {**form, "TREATMENT_TIME": "2021-03-01", "OUTPUT": FORM["OUTPUT"]})

    (layer,) = project.mapLayersByName("waves: effect by cell")
    layer.startEditing()
    start = QDateTime(QDate(2021, 3, 5), QTime(0, 0))
    layer.changeAttributeValue(3, layer.fields().indexOf("start"), start)
    moved = run("evaluate", {"FIT": path, "CELLS": layer, "OUTPUT": str(folder / "moved.gpkg")})
    return {"fitted": fitted, "both": both, "moved": moved}


def tables_and_points():
    """Give the same two dates as a table, and as points. Stop before the fit: the log has them."""
    names = [study["waves"][k][1] for k in (0, 4)]
    days = [QDate(2021, 3, 1), QDate(2021, 3, 11)]
    dates = memory_layer(
        "None?field=a:string&field=b:date",
        [FORM["ID"], "began"],
        [("", name, day) for name, day in zip(names, days, strict=True)],
    )
    middles = [QgsGeometry.fromWkt(study["waves"][k][0]).centroid().asWkt() for k in (0, 4)]
    sites = memory_layer(
        "Point?crs=EPSG:32614&field=a:date", ["live"], list(zip(middles, days, strict=True))
    )
    form = {**FORM, "TREATMENT": None, "TREATMENT_TIME": "", "EXTRA": "--method hard --labels x"}
    by_points = {"ZONE": sites, "ZONE_RULE": 2, "TREATMENT_TIME": "live"}
    return [run("estimate", {**form, **way}) for way in ({"TREATMENT_TABLE": dates}, by_points)]


def sites_and_spells():
    """Fit points with a ring. Then fit thinned spells with doses, and evaluate others."""
    middles = [QgsGeometry.fromWkt(study["waves"][k][0]).centroid().asWkt() for k in (0, 4)]
    sites = memory_layer(
        "Point?crs=EPSG:32614&field=a:date", ["live"], [(wkt, QDate(2021, 3, 1)) for wkt in middles]
    )
    form = {key: FORM[key] for key in ("EVENTS", "TIME", "CELLS", "START", "END")}
    form.update(EXTRA="--paths 2000", BACKGROUND=0)
    around = {"SITES": sites, "RADIUS": 2.5, "RINGS": "4, 5", "TREATMENT_TIME": "live", "MODEL": 2}
    rings = run("estimate", {**form, **around, "OUTPUT": str(folder / "rings.gpkg")})

    name, path = study["waves"][0][1], str(folder / "spells.gpkg")
    spells = memory_layer(
        "None?field=a:string&field=b:date&field=c:date&field=d:double",
        ["cell", "start", "end", "dose"],
        [("", name, QDate(2021, 3, day), QDate(2021, 3, day + 10), day) for day in (1, 20)],
    )
    kernel = {"TRIGGERING": 2, "LAG": "expon(scale=0.3)", "PRIOR_DISTANCE": 3, "CHOSEN_BY": 2}
    run("estimate", {**form, **kernel, "ID": FORM["ID"], "SPELLS": spells, "OUTPUT": path})
    plan = {"FIT": path, "SPELLS": spells, "SCALE_DOSES": 0.9, "OUTPUT": str(folder / "less.gpkg")}
    return {"rings": rings, "less": run("evaluate", plan)}


def counts():
    """Fit a table of weighted counts to cells that have no map."""
    areas = memory_layer(
        "None?field=a:string&field=b:integer",
        ["area", "treated"],
        [("", f"a{k}", k % 2) for k in range(6)],
    )
    rows = [("", f"a{k}", t, 200 - 100 * (k % 2) * t, 2.0) for k in range(6) for t in (0, 1)]
    table = memory_layer(
        "None?field=a:string&field=b:integer&field=c:integer&field=d:double",
        ["area", "period", "cases", "harm"],
        rows,
    )
    form = {"EVENTS": table, "CELLS": areas, "TIME": "period", "TREATMENT_TIME": "1"}
    form |= {"COUNT": "cases", "CELL": "area", "WEIGHT": "harm", "CHOSEN_BY": 2}
    return run("estimate", {**form, "OUTPUT": str(folder / "counts.gpkg")})["results"]


def overwrite():
    (layer,) = project.mapLayersByName("résultat 'one': events")
    layer.selectAll()
    selection = QgsProcessingFeatureSourceDefinition(layer.id(), True)
    return [run("estimate", {**FORM, "EVENTS": e, "OUTPUT": RESULT}) for e in (layer, selection)]


def mistake():
    """Fail late enough to show that a zone, a selection and ETAS's options got through."""
    cells.selectByIds([1, 2])
    zone = QgsProcessingFeatureSourceDefinition(cells.id(), True)
    etas = {"MODEL": 1, "MAGNITUDE": "real", "M0": 2.5, "BACKGROUND": 1}
    return run("estimate", {**FORM, "TREATMENT": None, "ZONE": zone, **etas})


def cancel():
    seen = run("estimate", FORM, Feedback(cancel_at="Fitting the model"))
    try:
        os.waitpid(-1, os.WNOHANG)
    except ChildProcessError:
        return {**seen, "children": False}
    return {**seen, "children": True}


def wrong_python():
    ProcessingConfig.setSettingValue("GEOCAUSAL_PYTHON", study["bare_python"])
    return [run("estimate", {**FORM, "PYTHON": str(folder / "study.json")}), run("estimate", FORM)]


def power():
    form = {name: FORM[name] for name in ("EVENTS", "TIME", "CELLS", "START", "END")}
    form |= {"COUNT": "4", "CHOOSE": 1, "BEFORE": 20, "AFTER": "20 30", "MODEL": 2, "POLICIES": 2}
    return run("power", {**form, "EXTRA": "--jobs 1", "OUTPUT": str(folder / "power.html")})


def forms():
    """Build each algorithm's dialog, as opening it from the toolbox does."""
    try:
        from processing.gui.AlgorithmDialog import AlgorithmDialog
    except ImportError:  # QGIS 4.2 renamed it.
        from processing.gui.algorithm_widget import AlgorithmWidget as AlgorithmDialog

    algorithms = application.processingRegistry().providerById("geocausal").algorithms()
    dialogs = {algorithm.id(): AlgorithmDialog(algorithm.create()) for algorithm in algorithms}
    return {name: sorted(dialog.mainWidget().wrappers) for name, dialog in dialogs.items()}


def unload():
    utils.unloadPlugin("geocausal_qgis")
    return application.processingRegistry().providerById("geocausal") is None


# These would break the other Python, were they passed on.
os.environ.update(PYTHONHOME="/nowhere", PYTHONPATH="/nowhere")
plugin_process = sys.modules["geocausal_qgis.process"]
run_command = plugin_process.run


def run_with_false_proj_data(*arguments):
    """QGIS itself reads PROJ_DATA, so it is false only while the command runs."""
    with mock.patch.dict(os.environ, PROJ_DATA="/nowhere"):
        return run_command(*arguments)


plugin_process.run = run_with_false_proj_data
seen = {}
runs = estimate, styles, marks, evaluate, again, overwrite, mistake, cancel, roll_out, counts
for scenario in (*runs, tables_and_points, sites_and_spells, power, wrong_python, forms, unload):
    try:
        seen[scenario.__name__] = scenario()
    except Exception:
        seen[scenario.__name__] = {"crash": traceback.format_exc()}
(folder / "seen.json").write_text(json.dumps(seen, indent=1))
os._exit(0)  # QGIS can crash as it tears down a process that has no event loop.
