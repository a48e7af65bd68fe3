"""From telemetry to a scenario: the body, the sensors and the wheels' drives, with intervals."""
