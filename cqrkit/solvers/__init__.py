"""The details of the solvers. Each says what it supports, and `_chooser.py` picks among them.

The simplex
-----------
It minimises ``Σ_ik w_i v_k ρ_τk(y_ik − a_k − d_i'b) + Σ_j l_j |b_j|``. A vertex is a set of
(row, level) pairs with zero residual, one for each unknown. The design is never stacked ``q``
times. It takes no options. Numba compiles it on first use. The result is cached beside the package
or, if that is read-only, in the user's cache folder or ``NUMBA_CACHE_DIR``. If none can be written,
or the disk is full, each process compiles again.

- A pivot follows the steepest edge past every breakpoint up to the weighted median.
- Pivots see the rows near the current fit and a sample of the rest, after Portnoy and Koenker
  (1997). A vertex is accepted only when a pass over all the rows shows that no edge descends.
- A tiny fixed perturbation breaks ties. The answer is recomputed from the unperturbed rows of the
  final vertex.

Newton's method
---------------
Each step minimises a quadratic model of a smooth loss, and is shortened if it overshoots. Where
the loss is straight, the model is damped towards reweighted least squares. The optimality
conditions must hold within 1e-11, relative to the size of the gradient's terms.

The built-in smooth losses are piecewise quadratic. Their windows run in compiled code, which Numba
builds only when such a loss is first used. With a user's ``derivative``, NumPy solves many windows
side by side.

The proximal method
-------------------
It serves a penalty that has a proximal map, under a smooth loss, or under a check loss with at most
3,000 residuals to a column. With more columns than rows it factors only the kept columns, and the
rows at which the loss bends. An answer is accepted if the dual values balance within 1e-6 of a
typical gradient, and the duality gap is under 1e-9 of the objective. Otherwise cvxpy takes over.

Other convex penalties, terms and constraints
---------------------------------------------
With a check loss, a penalty that is a sum of absolute values of linear functions goes to the
simplex, with a further row for each, if the rows times the levels times the unknowns are at most
five million. Otherwise cvxpy gets them unchanged, with a few rows in place of the loss. That small
problem is compiled once for a path, or for a run of windows.

- A smooth loss is replaced by each Newton step's model, which has one row for each unknown. The
  tolerance is 1e-6, on the gradient; the objective's error is of the order of its square.
- A check loss first takes such steps on a smoothed copy, to come near the optimum. Then the
  residuals nearest 0 keep a row each, a few hundred at n = 20,000, and the others are summed by
  level and sign. That gives a lower bound on the loss. Residuals that change sign are taken out of
  their sums, until the bound meets the loss at its own minimiser, within a relative 2e-9.

Clarabel gets the whole problem if it is small: under 1,000 residuals for a check loss, 150 for a
smooth one, or only a few for each unknown. It also does for a spline's sparse design. A constraint
that takes ``u`` is compiled for each window, so those windows are reduced only from 3,000
residuals.

cvxpy's solvers
---------------
The windows of a local stage are solved in batches, and a penalty's path is compiled once. A
batch that fails is halved. Each solver is tried with the settings below, in turn, and
``solver_options`` overrides them.

Clarabel
    ``tol_gap_abs``, ``tol_gap_rel`` and ``tol_feas`` of 1e-10; then its own defaults; then shorter
    steps; then no equilibration. Its iteration limit is ``max_iter``.
ECOS
    ``abstol``, ``reltol`` and ``feastol`` of 1e-10; then its own defaults. ``max_iters`` is 300.
HiGHS
    ``primal_feasibility_tolerance`` and ``dual_feasibility_tolerance`` of 1e-9; then its own
    defaults. Its iteration limit is ``simplex_iteration_limit``. For a quadratic objective it is
    ``qp_iteration_limit``, which is ten for each row and column.
OSQP
    ``eps_abs`` and ``eps_rel`` of 1e-8, briefly; then 1e-5, 1e-4 and 1e-3, with ``max_iter`` rising
    to 200,000.
SCS
    The same as OSQP down to 1e-4. Its iteration limit is ``max_iters``.

If you set ``eps_abs`` or ``eps_rel``, nothing looser is tried. ``verbose``, ``warm_start``,
``canon_backend``, ``ignore_dpp`` and ``highs_options`` work as in cvxpy's ``Problem.solve``.

Afterwards, coefficients below 1e-4 in scaled units (failing that 1e-6, then 1e-8) are set to 0,
provided that neither the objective, relatively, nor any constraint gets worse by more than 1e-8.
"""
