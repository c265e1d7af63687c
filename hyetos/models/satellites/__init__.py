"""The parts of `SatelliteMerger`: its sensors, its sites, its declaration and its predictions."""
