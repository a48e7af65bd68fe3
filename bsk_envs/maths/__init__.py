"""Arrays, attitude, random draws and the tracer: nothing about scenarios."""
