"""What the user says of a study, before any of it is read."""

from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from geocausal.errors import InputError, suggestion
from geocausal.messages import Message, keyword
from geocausal.options import Parameter, check_options, declared, kinds, option
from geocausal.study.backgrounds import Background, as_log_linear
from geocausal.study.columns import require_column


@dataclass(frozen=True, kw_only=True)
class Design:
    """The arguments of ``fit`` that say how to read the events and the cells."""

    # The command line makes these four from whole tables of its study file.
    time: Hashable | None = None
    treatment: Hashable = "treated"
    background: Background = None
    spells: Any = None

    start: Any = option(
        kinds.MOMENT,
        "When recording began. By default, at the first event.",
        example="2014-01-01",
        section="period",
        qgis=[Parameter("When recording began")],
    )
    treatment_time: Any = option(
        kinds.MOMENTS,
        "When the policy began: a date, which stands for its first instant, or a column of the "
        "zones, the sites, the cells or a table, where a blank means never. Leave it out for a "
        "dose that every cell has throughout.",
        example="2015-03-18",
        section="period",
        qgis=[
            Parameter("When the policy began"),
            Parameter("Or when it began in each cell", "START_FIELD", field_of="cells"),
        ],
    )
    treatment_end: Any = option(
        kinds.MOMENTS,
        "When the policy ended, in the same forms. By default it goes on.",
        example="2015-06-01",
        section="period",
        qgis=[
            Parameter("When the policy ended"),
            Parameter("Or when it ended in each cell", "END_FIELD", field_of="cells"),
        ],
    )
    end: Any = option(
        kinds.MOMENT,
        "When recording ended. By default, at the last event.",
        example="2015-06-24",
        section="period",
        qgis=[Parameter("When recording ended")],
    )
    arm: Any = option(
        kinds.COLUMN,
        "The column of the zones or the cells with the kind of treatment.",
        example="programme",
        section="policy",
        qgis=[Parameter("Kind of treatment in each cell", field_of="cells")],
    )
    dose: Any = option(
        kinds.COLUMN,
        "The column of the zones or the cells with the amount of treatment.",
        example="hours",
        section="policy",
        qgis=[Parameter("Amount of treatment in each cell", field_of="cells")],
    )
    displacement: Any = option(
        kinds.SWITCH,
        "Whether untreated cells may change with the treated share of those that they border. "
        "Default: no.",
        default=False,
        example=True,
        section="policy",
        qgis=[Parameter("Estimate displacement to neighbouring cells")],
    )
    cluster: Hashable | None = option(
        kinds.CELL_COLUMN,
        "The cells' column of groups that share their shocks.",
        example="borough",
        needs=("fit.intervals", "robust"),
    )
    blocks: Any = option(
        kinds.CELL_COLUMN,
        "The cells' column of pairs, strata or kinds of place. Cells are compared within these.",
        example="pair",
        qgis=[Parameter("Block within which each cell is compared")],
    )
    match: int | None = option(
        kinds.INTEGER,
        "Make blocks: match each treated cell with so many untreated ones, by earlier events.",
        example=3,
        limit="positive",
        qgis=[Parameter("Untreated cells to match with each treated one", advanced=True)],
    )
    match_on: Any = option(
        kinds.COLUMNS,
        "The cells' columns by which to match too. Text must match exactly.",
        example=["population"],
    )
    group: Any = option(
        kinds.CELL_COLUMN,
        "The cells' column by which the effect may differ. A column of numbers gives a slope.",
        example="borough",
        qgis=[Parameter("Group by which the effect may differ")],
    )
    kind: Hashable | None = option(
        kinds.EVENT_COLUMN,
        "The events' column of kinds. Each has its own effect, and may trigger the others.",
        example="offence",
        qgis=[Parameter("Kind of each event")],
    )
    pre_period: str = option(
        kinds.choice("shared", "own_rate", "history"),
        "Earlier events count as control (default), do so at their own rate, or only excite.",
        default="shared",
        example="own_rate",
    )
    time_resolution: float | None = option(
        kinds.DAYS,
        "The step to which times were cut; 0 if they are exact. By default it is detected.",
        example=1,
        limit="zero or more",
    )
    space_resolution: float | None = option(
        kinds.KILOMETRES,
        "The step to which places were rounded; 0 if exact. By default it is detected.",
        example=0.1,
        limit="zero or more",
    )
    count: Hashable | None = option(
        kinds.EVENT_COLUMN,
        "The events' column that says how many events each row stands for. It may be 0.",
        example="cases",
        qgis=[Parameter("Number of events in each row", field_of="events")],
    )
    cell: Hashable | None = option(
        kinds.EVENT_COLUMN,
        "The events' column that names each row's cell. The rows then need no coordinates.",
        example="district",
        qgis=[Parameter("Cell of each row, if the rows have no places", field_of="events")],
    )
    weight: Hashable | None = option(
        kinds.EVENT_COLUMN,
        "The events' column of weights, such as their harm. Effects are then in that unit.",
        example="casualties",
        qgis=[Parameter("Weight of each event, such as its harm", field_of="events")],
    )

    #: Whether the background was left to the fit. It is no argument itself.
    background_is_auto: bool = field(default=False, compare=False)

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Design":
        """Build from keywords that Python has not checked."""
        known = [one.name for one in fields(cls) if one.compare]
        for name in keywords:
            if name not in known:
                raise InputError(
                    keyword(name, "=")
                    + f" is not among the study's arguments. {suggestion(name, known)}"
                )
        return cls(**keywords)

    def __post_init__(self) -> None:
        check_options(self)
        as_log_linear(self.background)
        if self.spells is not None:
            self._check_spells()
        elif self.treatment_time is None:
            self._check_doses_throughout()

    def columns(self, events: pd.DataFrame, cells: pd.DataFrame) -> dict[str, pd.Series]:
        """Return the columns of the events and of the cells that options name, by option.

        A Series may stand for a column of the cells. It is returned as it was given.
        """
        frames = {"events": events, "cells": cells}
        found = {}
        for one in declared(self):
            value = getattr(self, one.key)
            owner = one.kind.column_of
            if owner == "cells" and isinstance(value, pd.Series):
                found[one.key] = value
            elif owner is not None and value is not None:
                found[one.key] = require_column(frames[owner], value, owner, one.key)
        return found

    @property
    def has_doses_throughout(self) -> bool:
        """Whether nothing starts, and every cell has a dose at all times."""
        return self.treatment_time is None and self.spells is None

    def _check_spells(self) -> None:
        for name in ("treatment_time", "treatment_end"):
            if getattr(self, name) is not None:
                raise InputError(
                    Message(
                        "The table of spells has the dates of treatment, so {} has no use. Give "
                        "one or the other.",
                        keyword(name, "="),
                    )
                )
        if self.treatment != "treated":
            raise InputError(
                Message(
                    "The table of spells says which cells are treated, so {treatment=} has no "
                    "use. Drop it, and leave the untreated cells out of the table."
                )
            )

    def _check_doses_throughout(self) -> None:
        if self.dose is None:
            raise InputError(
                Message(
                    "{treatment_time} is missing. Give a date, the cells' column of them, or "
                    "{spells=}. Only a dose that every cell has throughout needs no start."
                )
            )
        given = {"treatment_end": self.treatment_end, "arm": self.arm}
        given["displacement"] = None if self.displacement is False else self.displacement
        for name, value in given.items():
            if value is not None:
                raise InputError(
                    Message(
                        "With {dose=} and no {treatment_time}, every cell has a dose throughout, "
                        "so {} has no meaning. Drop it, or give {treatment_time}.",
                        keyword(name, "="),
                    )
                )
