"""The compiler: formulas to machine code. There is no filtering in it."""
