"""Parameter sources: each turns files and settings into a ParameterSet."""
