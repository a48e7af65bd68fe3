"""From a trained policy to flight. `flight_export.runtime` needs NumPy and onnxruntime alone."""
