"""The search for the maximum: starts, coordinates, objective, curvature and optimiser."""
