"""The tape: values, gradients and sparse Jacobians, for any modeling language."""
