"""`SatelliteMerger`."""
