"""Default QGIS styles, as QML. They name only our own columns, never a user's text."""

from collections.abc import Mapping
from copy import deepcopy
from itertools import pairwise
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import shapely

from geocausal.core.runtime import Array
from geocausal.study.study import Study

#: Tells our styles from a user's.
MARK = "<!-- Written by geocausal -->"
#: On every map, hatching marks an interval that includes zero, unless it is narrower than this
#: share of the largest effect.
NEGLIGIBLE_WIDTH = 0.01
#: On maps of up to so many cells, a dot in each treated one tells which side of the outline it is.
MOST_DOTTED = 300

#: ColorBrewer's RdBu, from fewer events to more, and five steps of viridis.
_DIVERGING = [
    "#2166ac", "#4393c3", "#92c5de", "#d1e5f0", "#f7f7f7", "#fddbc7", "#f4a582", "#d6604d",
    "#b2182b",
]  # fmt: skip
_SEQUENTIAL = ["#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"]
_LAYER_CLASSES = {"fill": "SimpleFill", "marker": "SimpleMarker", "line": "ArrowLine"}


class _Rule(NamedTuple):
    label: str
    condition: str
    properties: Mapping[str, object]
    #: Higher levels are drawn over lower ones.
    level: int = 0
    #: QGIS's class of symbol layer, if not the usual one for the geometry.
    drawn_as: str | None = None
    #: A level at which treated cells are drawn once more.
    treated_level: int | None = None
    #: Whether each polygon also gets a dot.
    dotted: bool = False


def cells(
    effect: Array,
    column: str = "effect",
    unit: str = "events",
    *,
    outlined: bool = True,
    missing: str = "no number",
    interval: tuple[str, Array] | None = None,
) -> str:
    """Colour cells by a column, symmetrically about zero. Hatch the unsure, outline the treated.

    ``missing`` is the legend's entry for the cells without a value. ``interval`` is the name and
    the values of another column, if that one's interval decides the hatching.
    """
    weight = float(np.clip(12 / np.sqrt(len(effect)), 0.3, 1))  # Many cells get thin lines.
    edge = {"outline_color": "#a0a0a0", "outline_width": round(0.15 * weight**2, 3)}
    breaks = _breaks(colour_limit(effect))
    breaks = [-value for value in reversed(breaks)] + breaks
    labels = [
        f"below {breaks[0]:,g} {unit} (fewer)",
        *(f"{low:,g} to {high:,g} {unit}" for low, high in pairwise(breaks)),
        f"above {breaks[-1]:,g} {unit} (more)",
    ]
    classes = list(zip(labels, _classes(f'"{column}"', breaks), _DIVERGING, strict=True))
    if not np.isfinite(effect).any():
        classes = []
    if np.isnan(effect).any():
        classes.append((missing, f'"{column}" IS NULL', "#d9d9d9"))
    rules = [
        _Rule(label, condition, {"color": colour, **edge}, treated_level=2)
        for label, condition, colour in classes
    ]
    if np.isfinite(effect).any():
        hatch = {"style": "b_diagonal", "color": "0,0,0,115", "outline_style": "no"}
        rules.append(
            _Rule("95% interval includes zero", _unsure(*interval or (column, effect)), hatch, 3)
        )
    if outlined:
        # The treated cells are filled again over this line, which leaves only their outer border.
        outline = {"line_color": "#000000", "line_width": round(weight, 2), "joinstyle": "round"}
        dotted = len(effect) <= MOST_DOTTED
        rules.append(_Rule("treated", '"treated"', outline, 1, "SimpleLine", dotted=dotted))
    return _qml("fill", rules, "cell")


def colour_limit(values: Array) -> float:
    """Return the size at which a map's colours end. One cell in a hundred may lie beyond it."""
    sizes = np.abs(values[np.isfinite(values)])
    if not len(sizes):
        return 0.0
    return float(np.quantile(sizes, 0.99, method="higher") or sizes.max())


def anchors(study: Study) -> Array:
    """Return a central point inside each cell."""
    polygons = study.partition.polygons
    centres = shapely.centroid(polygons)
    outside = ~shapely.contains(polygons, centres)
    centres[outside] = shapely.point_on_surface(polygons[outside])
    return shapely.get_coordinates(centres)


def events() -> str:
    """Colour the events after treatment by their probability of being treated."""
    edge = {"size": 1.6, "outline_color": "#303030", "outline_width": 0.1}
    steps = [0, 0.2, 0.4, 0.6, 0.8, 1]
    rules = [
        _Rule(
            f"P(treated) {low:g} to {high:g}",
            f'"post" = 1 AND {condition}',
            {"color": colour, **edge},
            1,
        )
        for (low, high), condition, colour in zip(
            pairwise(steps), _classes('"p_treated"', steps[1:-1]), _SEQUENTIAL, strict=True
        )
    ]
    before = {"color": "110,110,110,110", "size": 0.7, "outline_style": "no"}
    left_out = {"name": "cross2", "size": 1, "outline_color": "#909090", "outline_width": 0.1}
    rules += [
        _Rule("before treatment", '"post" = 0', before),
        _Rule("outside the study", '"post" IS NULL', left_out),
    ]
    return _qml("marker", rules, "cell")


def flows(effect: Array) -> str:
    """Draw flows as arrows, coloured by their sign and wider with their size."""
    breaks = _breaks(_largest(effect))[1:3]
    sizes = [f"under {breaks[0]:,g}", f"{breaks[0]:,g} to {breaks[1]:,g}", f"over {breaks[1]:,g}"]
    rules = []
    for word, sign, colour in (("fewer", "<", "#053061"), ("more", ">", "#67001f")):
        for size, condition, width in zip(
            sizes, _classes('abs("effect")', breaks), (0.2, 0.5, 1.0), strict=True
        ):
            head = 1.0 + 1.2 * width
            arrow = {
                "color": colour,
                "arrow_start_width": width,
                "arrow_width": width,
                "head_length": head,
                "head_thickness": head / 2,
                "is_curved": 0,
                "offset": 0.8,  # Keeps the two directions apart.
            }
            rules.append(
                _Rule(f"{size} {word} events", f'"effect" {sign} 0 AND {condition}', arrow)
            )
    return _qml("line", rules, "source")


def _largest(effect: Array) -> float:
    return float(np.abs(effect[np.isfinite(effect)]).max(initial=0))


def _unsure(column: str, values: Array) -> str:
    """Return the condition that a column's interval includes zero."""
    low, high = f'"{column}_lo"', f'"{column}_hi"'
    narrow = NEGLIGIBLE_WIDTH * _largest(values)
    return f"NOT coalesce({low} > 0 OR {high} < 0 OR {high} - {low} <= {narrow!r}, FALSE)"


def _breaks(largest: float) -> list[float]:
    """Return four numbers of two digits that split the sizes of effects, which are often skewed."""
    top = largest or 1.0
    return [float(f"{share * top:.1e}") for share in (0.04, 0.2, 0.45, 0.7)]


def _classes(expression: str, breaks: list[float]) -> list[str]:
    """Return conditions that split all numbers at some breaks."""
    between = [f"{expression} >= {a!r} AND {expression} < {b!r}" for a, b in pairwise(breaks)]
    return [f"{expression} < {breaks[0]!r}", *between, f"{expression} >= {breaks[-1]!r}"]


def _qml(kind: str, rules: list[_Rule], title_field: str) -> str:
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Fields|MapTips")
    renderer = SubElement(root, "renderer-v2", type="RuleRenderer", symbollevels="0")
    parent = SubElement(renderer, "rules", key="root")
    symbols = SubElement(renderer, "symbols")
    for number, rule in enumerate(rules):
        name = str(number)
        SubElement(
            parent, "rule", key=f"rule{name}", symbol=name, label=rule.label, filter=rule.condition
        )
        layer = _symbol(symbols, kind, name, rule.properties, rule.level)
        if rule.drawn_as:
            layer.set("class", rule.drawn_as)
        if rule.treated_level is not None:
            symbols[-1].append(_again_if_treated(layer, rule.treated_level))
        if rule.dotted:
            _add_dot(symbols[-1], name)
        if kind == "line":
            fill = {"color": rule.properties["color"], "outline_style": "no"}
            _symbol(layer, "fill", f"@{name}@0", fill, 0)
    SubElement(root, "previewExpression").text = f'"{title_field}"'
    return f"<!DOCTYPE qgis>\n{MARK}\n{tostring(root, encoding='unicode')}\n"


def _add_dot(symbol: Element, name: str) -> None:
    """Give a polygon's symbol a second layer: a dot inside it, over all else."""
    layer = SubElement(symbol, "layer", {"class": "CentroidFill", "pass": "4", "enabled": "1"})
    options = SubElement(layer, "Option", type="Map")
    for key, value in (("point_on_surface", "1"), ("point_on_all_parts", "0")):
        SubElement(options, "Option", type="QString", name=key, value=value)
    dot = {"color": "#000000", "size": 1, "outline_style": "no"}
    _symbol(layer, "marker", f"@{name}@1", dot, 0)


def _again_if_treated(layer: Element, level: int) -> Element:
    """Copy a symbol's layer to another level, at which only treated cells have it."""
    copy = deepcopy(layer)
    copy.set("pass", str(level))
    defined = SubElement(SubElement(copy, "data_defined_properties"), "Option", type="Map")
    SubElement(defined, "Option", type="QString", name="type", value="collection")
    properties = SubElement(defined, "Option", type="Map", name="properties")
    enabled = SubElement(properties, "Option", type="Map", name="enabled")
    SubElement(enabled, "Option", type="bool", name="active", value="true")
    SubElement(enabled, "Option", type="QString", name="expression", value='"treated"')
    SubElement(enabled, "Option", type="int", name="type", value="3")  # An expression.
    return copy


def _symbol(
    parent: Element, kind: str, name: str, properties: Mapping[str, object], level: int
) -> Element:
    symbol = SubElement(parent, "symbol", type=kind, name=name, alpha="1", clip_to_extent="1")
    attributes = {"class": _LAYER_CLASSES[kind], "pass": str(level), "enabled": "1", "locked": "0"}
    layer = SubElement(symbol, "layer", attributes)
    options = SubElement(layer, "Option", type="Map")
    for key, value in properties.items():
        SubElement(options, "Option", type="QString", name=key, value=str(value))
    return layer
