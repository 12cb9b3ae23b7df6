from feederguard.errors import name_some  # noqa: F401  # TEMPORARY
