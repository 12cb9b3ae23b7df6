"""An OpenDSS script as data: its commands, and the files that it names."""
