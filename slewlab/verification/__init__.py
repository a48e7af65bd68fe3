"""`slewlab verify`: the evidence that a controller meets a scenario's requirements."""
