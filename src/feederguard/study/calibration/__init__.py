"""``calibrate``: proposals from a recording, and a test of them on its last part."""
