"""What a study file of an earlier format meant by leaving a key out."""

from typing import Any

from geocausal.errors import warn

#: The defaults of format 1, each with its words for the notice.
_FORMAT_1 = {
    "background.name": ("uniform", "its uniform background"),
    "fit.intervals": ("model", "intervals that trust the model"),
}


def as_format_1(file: str, values: dict[str, Any], latest: int) -> dict[str, Any]:
    """Fill in the defaults of format 1, so that a study keeps its numbers."""
    if values.get("background.name") == "flexible":
        return values
    earlier = {name: value for name, (value, _) in _FORMAT_1.items() if name not in values}
    if "fit.cluster" in values:
        earlier.pop("fit.intervals", None)
    if earlier:
        kept = " and ".join(_FORMAT_1[name][1] for name in earlier)
        warn(
            f"{file} has format 1, as does any study file that names none, so it keeps "
            f"{kept}. On real events that can show effects that are not there. For today's "
            f"defaults, write format = {latest} at its top."
        )
    return earlier | values
