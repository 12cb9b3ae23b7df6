"""``calibrate``: proposals from the first part of a recording, validated on the rest."""
