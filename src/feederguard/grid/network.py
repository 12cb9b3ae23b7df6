from feederguard.network import Network  # noqa: F401  # TEMPORARY
