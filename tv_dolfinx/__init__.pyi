# The one list of public names. Editors read it as it is, and `__init__.py` loads them on demand.
from . import legacy as legacy
from . import plot as plot
from .errors import CallbackError as CallbackError
from .errors import CheckpointError as CheckpointError
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InputError as InputError
from .errors import InstallationError as InstallationError
from .errors import MisfitError as MisfitError
from .errors import SingularOperatorError as SingularOperatorError
from .errors import SolverError as SolverError
from .errors import TVError as TVError
from .fe.anisotropy import anisotropy as anisotropy
from .fe.api import DualGraph as DualGraph
from .fe.api import Identity as Identity
from .fe.api import LinearPDE as LinearPDE
from .fe.api import NonlinearPDE as NonlinearPDE
from .fe.api import TransientPDE as TransientPDE
from .fe.api import TVProblem as TVProblem
from .fe.api import control_space as control_space
from .fe.api import total_variation as total_variation
from .fe.checks import check_forward as check_forward
from .fe.files import write_result as write_result
from .fe.points import PointMisfit as PointMisfit
from .fe.structure import decompose as decompose
from .fe.structure import jump_set as jump_set
from .fe.structure import regions as regions
from .forward.protocols import ForwardMap as ForwardMap
from .forward.protocols import NonlinearForwardMap as NonlinearForwardMap
from .solvers.alpha import alpha_path as alpha_path
from .solvers.alpha import critical_alpha as critical_alpha
from .solvers.alpha import discrepancy_principle as discrepancy_principle
from .solvers.alpha import l_curve as l_curve
from .solvers.fcgcg import FCGCG as FCGCG
from .solvers.result import Iteration as Iteration
from .solvers.result import Result as Result

__version__: str
