"""The QGIS plugin, which ``geocausal qgis-plugin`` packs.

It runs in QGIS's own Python, which may be as old as 3.7, and reaches the library only through the
command line.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    """Make the plugin. QGIS calls this."""
    from .provider import Plugin

    return Plugin()
