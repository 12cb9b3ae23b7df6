"""The report on a campaign, or on a search for a threshold."""
