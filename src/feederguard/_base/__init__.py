"""What every package uses: array types, channels, settings, files, wording and compiled loops."""
