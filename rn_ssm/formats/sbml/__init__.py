"""SBML, read as the lines of a `.rn` file."""
