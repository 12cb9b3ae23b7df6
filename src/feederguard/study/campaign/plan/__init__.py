"""From a campaign file to its runs and its pass criteria."""
