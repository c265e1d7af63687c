"""The Gibbs sampler of the robust fusion."""
