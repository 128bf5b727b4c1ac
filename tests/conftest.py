import pytest

from tests.helpers import solve_casadi, solve_pyomo


@pytest.fixture(params=[solve_casadi, solve_pyomo], ids=["casadi", "pyomo"])
def solve(request):
    return request.param
