"""The terms of the energy besides the band energy, all behind the interface in `base`."""
