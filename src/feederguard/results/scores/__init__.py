"""The scores of summary.json, gathered step by step. docs/results.md defines them."""
