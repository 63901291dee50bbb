"""Kinds of event, as layers of cells.

Each kind gets a copy of the cells, which is its *layer*, and each event is put in its own kind's.
With C cells, cell c of kind k has the number ``k · C + c``. To the background, the schedule and the
intervals, that is a cell like any other. The layers lie on top of each other, so an event in one is
as near to its neighbours in the rest as it really is. `geocausal.core.models.kinds` says how
strongly it triggers them.

A study keeps its plain cells. The fit and the sample paths go into layers when they start.
"""

from dataclasses import replace

import numpy as np

from geocausal.core.data.catalogue import Blocks, Catalogue, Setting
from geocausal.core.data.field import Field
from geocausal.core.data.schedule import Kinds, Schedule
from geocausal.core.runtime import Array
from geocausal.messages import Message


def in_layers(catalogue: Catalogue) -> Catalogue:
    """Put each event in the layer of its kind. Without kinds, nothing changes."""
    setting = catalogue.setting
    if setting.kinds is None or setting.schedule.kinds is not None:
        return catalogue
    assert catalogue.kind is not None
    patch = catalogue.patch + catalogue.kind * len(setting.field.cell)
    return replace(catalogue, setting=_setting_in_layers(setting, setting.kinds), patch=patch)


def schedule_in_layers(schedule: Schedule, kinds: Kinds) -> Schedule:
    """Give every layer the same treatment."""
    cell = np.tile(np.arange(len(schedule)), len(kinds.names))
    return replace(schedule.shuffled(cell), kinds=kinds)


def not_with_kinds(what: str) -> str:
    """Say that something cannot be had with kinds."""
    return Message(
        "{} is not available for a fit with {kind=}. Fit without it, to all the events or to those "
        "of one kind.",
        what,
    )


def _setting_in_layers(setting: Setting, kinds: Kinds) -> Setting:
    layers = len(kinds.names)

    def copied(by_cell: Array | None) -> Array | None:
        return None if by_cell is None else np.tile(by_cell, layers)

    return replace(
        setting,
        field=_field_in_layers(setting.field, kinds),
        schedule=schedule_in_layers(setting.schedule, kinds),
        clusters=copied(setting.clusters),
        surroundings=copied(setting.surroundings),
        blocks=setting.blocks and Blocks(*(np.tile(column, layers) for column in setting.blocks)),
    )


def _field_in_layers(field: Field, kinds: Kinds) -> Field:
    """Copy the patches. A layer starts with its kind's share of the background."""
    layers = len(kinds.names)
    panel = field.panel
    if panel is not None:
        panel = replace(
            panel,
            exposure=None if panel.exposure is None else np.tile(panel.exposure, (layers, 1)),
            covariates={name: np.tile(x, (layers, 1)) for name, x in panel.covariates.items()},
        )
    return replace(
        field,
        patches=field.patches.copied(layers),
        cell=np.add.outer(np.arange(layers) * len(field.cell_areas), field.cell).ravel(),
        area=np.tile(field.area, layers),
        anchor=np.tile(field.anchor, (layers, 1)),
        level=np.outer(kinds.shares, field.level).ravel(),
        spatial=tuple(replace(c, values=np.tile(c.values, layers)) for c in field.spatial),
        panel=panel,
    )
