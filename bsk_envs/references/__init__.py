"""What the spacecraft is asked to follow."""
