from tbb_jax import rules
from tbb_jax._solvers.minimize import minimize
from tbb_jax._solvers.quadratic import solve_quadratic
from tbb_jax._solvers.result import History, Result, Status
