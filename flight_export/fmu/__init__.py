"""An export's C, wrapped as a co-simulation FMU of FMI 2.0."""
