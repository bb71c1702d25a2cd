# For editors and type checkers, which do not follow the lazy imports of __init__.py.

from qneig import gallery as gallery
from qneig.api.buckling import buckling as buckling
from qneig.api.eigenpairs import newton_grassmann as newton_grassmann
from qneig.api.eigsh import eigsh as eigsh
from qneig.api.factorize import factorize as factorize
from qneig.api.gradients import gradients as gradients
from qneig.api.linear import pcg as pcg
from qneig.api.lobpcg import lobpcg as lobpcg
from qneig.api.nonlinear import inexact_newton as inexact_newton
from qneig.api.participation import participation as participation
from qneig.api.patch import patch_scipy as patch_scipy
from qneig.api.preconditioners import LBFGS as LBFGS
from qneig.api.preconditioners import LSR1 as LSR1
from qneig.api.preconditioners import IncompleteCholesky as IncompleteCholesky
from qneig.api.svds import svds as svds
from qneig.api.sweep import Sweep as Sweep
from qneig.io.collection import fetch as fetch
from qneig.io.matrices import read_matrix as read_matrix
from qneig.io.models import read_model as read_model
from qneig.io.result_files import load_result as load_result
from qneig.results import ConvergenceError as ConvergenceError
from qneig.results import EigenResult as EigenResult
from qneig.results import LinearResult as LinearResult
from qneig.results import NewtonResult as NewtonResult

__version__: str
