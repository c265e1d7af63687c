"""What all models share: the contracts, fits, gaps in grids, prediction and saved files."""
