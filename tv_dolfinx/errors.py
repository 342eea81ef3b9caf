"""The package's exceptions. Under MPI each one is raised on every rank."""


class TVError(Exception):
    """Base class of the errors that this package raises."""


class InputError(TVError, ValueError):
    """An argument or the data cannot be used as given."""


class MisfitError(InputError):
    """The misfit is negative or not convex, so no bound could be proven."""


class SolverError(TVError, RuntimeError):
    """A linear solve failed, or the user's forward map did."""


class SingularOperatorError(SolverError):
    """The PDE's operator has no inverse."""


class CallbackError(TVError, RuntimeError):
    """The user's callback raised an exception on some rank."""


class CheckpointError(TVError, OSError):
    """A checkpoint cannot be written, or cannot be read for this problem."""


class InstallationError(TVError, ImportError):
    """A dependency is missing, too old, or built for the wrong scalar type."""


class ConvergenceWarning(RuntimeWarning):
    """A run ended before its gap met the tolerance. The gap is still valid."""
