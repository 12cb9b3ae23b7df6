"""The format of each kind of folder, and its reader. Reading one loads no model."""
