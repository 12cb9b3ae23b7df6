"""What a utility's records may have wrong in a network: taps, and customers' phases."""
