"""The undocumented names of libraries that the package relies on, as docs/contributing.md lists."""

import cvxpy as cp
import numba
import numpy as np
import pandas as pd
import pytest


def test_numbas_cache_can_be_replaced_for_solvers_compiled():
    from numba.core.caching import FunctionCache

    dispatcher = numba.njit(_nrt=False)(lambda x: x + 1)
    assert dispatcher(1) == 2 and hasattr(dispatcher._cache, "load_overload")
    assert callable(FunctionCache.load_overload) and callable(FunctionCache.save_overload)


def test_cvxpy_compiles_a_subclass_of_wrap_for_problems_wrappers():
    from cvxpy.atoms.affine.wraps import Wrap

    class Own(Wrap):
        def _supports_diffengine(self):
            return False

    x = cp.Variable()
    assert cp.Problem(cp.Minimize(x), [Own(x) >= 2]).solve("CLARABEL") == pytest.approx(2)


def test_cvxpy_tells_variables_apart_by_an_id_that_can_be_set_for_problems_wrappers():
    x = cp.Variable()
    y = cp.Variable(var_id=x.id)
    y.id = cp.Variable().id
    assert cp.Problem(cp.Minimize(x - y), [x >= 2, y <= 1]).solve("CLARABEL") == pytest.approx(1)


def test_cvxpy_shows_its_arrays_and_places_for_problems_programme():
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize([3, 4] @ x), [x >= 1])
    data, chain, _ = problem.get_problem_data("CLARABEL")
    assert isinstance(chain.solver, ConicSolver) and callable(chain.compose_var_id_map)
    assert data["param_prob"].var_id_to_col == {x.id: 0}
    assert data["c"].tolist() == [3, 4] and data["b"].tolist() == [-1, -1]


def test_formulaic_evaluates_one_term_with_its_state_for_io():
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.cast import as_columns
    from formulaic.utils.stateful_transforms import stateful_eval

    state = {}

    def value(code, x):
        return stateful_eval(code, {**TRANSFORMS, "x": pd.Series(x)}, None, state, None)

    value("center(x)", [1.0, 3.0])
    assert np.asarray(as_columns(value("center(x)", [7.0]))).tolist() == [5]
    assert value("C(x)", [1, 2]).__formulaic_metadata__.kind.value == "categorical"
    TRANSFORMS["cr"](np.arange(9.0), df=3, constraints="center", _state=(own := {}))
    assert own["constraints"] is not None
