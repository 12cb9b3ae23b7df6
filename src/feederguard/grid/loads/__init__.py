"""What customers consume and generate: profiles, forecasts and bounds."""
