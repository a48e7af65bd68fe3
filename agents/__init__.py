"""Whatever turns measurements into torque, and the means to train and judge it."""
