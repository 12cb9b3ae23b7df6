"""Many runs of one scenario, on Dask. docs/campaigns.md is the manual."""
