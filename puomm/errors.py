"""What the library raises and warns with."""

from sklearn.exceptions import ConvergenceWarning


class DataError(ValueError):
    """The data, a setting or a model file cannot be used. The message gives the cause and the remedy."""


class FitWarning(UserWarning):
    """The fit finished, but something about it deserves a look before its numbers are used."""


class NotConvergedWarning(FitWarning, ConvergenceWarning):
    """The solver stopped short of an optimum."""
