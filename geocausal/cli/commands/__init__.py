"""The commands. Each module has ``DESCRIPTION``, ``add_arguments`` and ``run``."""
