"""Layers on their way to the command line, and back."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    Qgis,
    QgsFeature,
    QgsFeatureRequest,
    QgsField,
    QgsFields,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsProcessingLayerPostProcessorInterface,
    QgsProviderRegistry,
    QgsVectorFileWriter,
    QgsWkbTypes,
)
from qgis.PyQt import QtCore
from qgis.PyQt.QtCore import QDate, QDateTime, Qt, QTime

# QGIS 3.38 moved from one way of naming a field's type to another.
_NEW_TYPES = Qgis.QGIS_VERSION_INT >= 33800
_TEXT = QtCore.QMetaType.Type.QString if _NEW_TYPES else QtCore.QVariant.String
_QT_TYPES = QtCore.QMetaType.Type if _NEW_TYPES else QtCore.QVariant
_PLAIN_TYPES = [getattr(_QT_TYPES, name) for name in ("Bool", "Int", "LongLong", "Double")]

#: Processing does not keep its post-processors alive.
_STYLERS: list[_Styler] = []


class _Styler(QgsProcessingLayerPostProcessorInterface):
    """Shows a GeoPackage's new data, in its own style, which Processing passes over."""

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        # Layers of one file share a connection, which still reads the file that was replaced.
        file = file_of(layer)
        project = context.project()
        shown = project.mapLayers().values() if project else ()
        for twin in (layer, *(other for other in shown if other is not layer)):
            if file and file_of(twin) == file:
                twin.reload()
                twin.triggerRepaint()
        layer.loadDefaultStyle()
        layer.triggerRepaint()


def export(source: Any, path: Path, context: Any, feedback: Any, *, shapes: bool = True) -> None:
    """Write features as QGIS sees them: with their filter, selection, joins and unsaved edits."""
    fields = _fields(source.fields(), feedback)
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = "GPKG"
    options.fileEncoding = "UTF-8"
    options.layerOptions = [
        f"FID={_free('fid', fields.names())}",
        f"GEOMETRY_NAME={_free('geom', fields.names())}",
        "SPATIAL_INDEX=NO",
    ]
    kind = QgsWkbTypes.Type.Unknown if shapes else QgsWkbTypes.Type.NoGeometry
    writer = QgsVectorFileWriter.create(
        str(path), fields, kind, source.sourceCrs(), context.transformContext(), options
    )
    try:
        written = not writer.errorMessage()
        unchecked = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks  # We repair.
        for feature in source.getFeatures(QgsFeatureRequest(), unchecked):
            if not written or feedback.isCanceled():
                break
            written = writer.addFeature(_copy(feature, fields, shapes))
        if not written:
            raise QgsProcessingException(f"Cannot copy the {path.stem}: {writer.errorMessage()}")
    finally:
        del writer  # This closes the file.


def has_shapes(source: Any) -> bool:
    """Tell a layer from a plain table."""
    return bool(source.wkbType() != QgsWkbTypes.Type.NoGeometry)


def file_of(layer: Any) -> Path | None:
    """Return the file that a layer comes from, if it has one."""
    if layer is None:
        return None
    parts = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
    return Path(parts["path"]) if parts.get("path") else None


def load_on_completion(path: Path, layers: dict[str, str], context: Any) -> None:
    """Have QGIS add a GeoPackage's layers to the project, under these titles and with styles."""
    for order, (name, title) in enumerate(layers.items()):
        details = QgsProcessingContext.LayerDetails(
            f"{path.stem}: {title}", context.project(), name
        )
        details.forceName = True
        if hasattr(details, "layerSortKey"):  # QGIS 3.32
            details.layerSortKey = order
        _STYLERS.append(_Styler())
        details.setPostProcessor(_STYLERS[-1])
        context.addLayerToLoadOnCompletion(f"{path}|layername={name}", details)


def _fields(given: Any, feedback: Any) -> Any:
    """Keep numbers and booleans, and make all else text: GDAL would shift times between zones."""
    fields = QgsFields()
    for field in given:
        name = _free(field.name(), fields.names())
        if name != field.name():
            feedback.pushWarning(
                f"The field '{field.name()}' is '{name}' in the results, because a GeoPackage "
                "does not tell names apart by letter case."
            )
        fields.append(QgsField(name, field.type() if field.type() in _PLAIN_TYPES else _TEXT))
    return fields


def exported_name(source: Any, name: str) -> str:
    """Return what `export` calls a field."""
    names: list[str] = []
    for given in source.fields().names():
        names.append(_free(given, names))
        if given == name:
            return names[-1]
    return name


def _free(name: str, taken: list[str]) -> str:
    lower = {other.lower() for other in taken}
    while name.lower() in lower:
        name += "_"
    return name


def _copy(feature: Any, fields: Any, shapes: bool) -> Any:
    copy = QgsFeature(fields)
    copy.setAttributes([_value(value) for value in feature.attributes()])
    if shapes and feature.hasGeometry():
        geometry = feature.geometry()
        geometry.convertToStraightSegment()
        geometry.get().dropMValue()
        geometry.get().dropZValue()
        copy.setGeometry(geometry)
    return copy


def _value(value: Any) -> Any:
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if hasattr(value, "isNull") and value.isNull():
        return None
    if isinstance(value, (QDateTime, QDate, QTime)):
        if isinstance(value, QDateTime) and value.timeSpec() == Qt.TimeSpec.LocalTime:
            return f"{_value(value.date())}T{_value(value.time())}"
        return value.toString(Qt.DateFormat.ISODateWithMs)
    return str(value)
