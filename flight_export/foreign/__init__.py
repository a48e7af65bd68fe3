"""Flight code that slewlab did not write: a C file, a shared library or an FMU, as a controller."""
