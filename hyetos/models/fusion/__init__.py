"""The parts of `RobustFusion`: its lattice, its data, its declaration and its prediction."""
