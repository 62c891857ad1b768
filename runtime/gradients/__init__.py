"""The derivatives of a run's results by its inputs, by the adjoint method."""
