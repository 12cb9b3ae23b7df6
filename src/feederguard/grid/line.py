from feederguard.readers.line import line_net  # noqa: F401  # TEMPORARY
