"""Pure maps between free numbers and stable coefficients."""
