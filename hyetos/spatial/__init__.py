"""Pure numerics on arrays: distances, covariances, kriging and field simulation."""
