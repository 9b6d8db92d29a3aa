"""A default value that can be told from the same number given by the user."""


class Default(int):
    """It is equal to the number, and prints as it."""
