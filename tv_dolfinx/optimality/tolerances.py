"""Every number on which the proof relies. Those that only affect speed stand beside their code.

All are relative, so none depends on the user's units.
"""

#: The backward error that a linear solve must reach in each row, at that row's own scale. It is
#: a few thousand roundings, which every stable solver achieves.
BACKWARD_ERROR = 1e-12
#: A state that decays to nothing is held to that error down to this share of its peak. What lies
#: below cannot show in any misfit, and would take an iterative solver ever more passes.
STATE_TAIL = 1e-24
#: What counts as rounding in a Newton step against its field, or a residual against its terms.
NEWTON_ROUNDING = 1e-14
#: The largest Newton step, against its field, that cancellation in a residual may account for.
NEWTON_NOISE = 1e-6
#: A Jacobian counts as that of a state which is this near to where it was assembled: against the
#: spread of each field, and against the terms of each equation.
JACOBIAN_DISTANCE, JACOBIAN_ROW_DISTANCE = 1e-11, 1e-8
#: How far a user's map may miss the dot-product test, and the test for being affine.
USER_MAP_ERROR = 1e-9
#: How near to a user's derivative some difference quotient must come.
USER_DERIVATIVE_ERROR = 1e-4
#: A functional's gradient counts as exact if a difference quotient comes this near to it.
GRADIENT_AGREES = 1e-4
#: Up to this error it counts as noisy, which is added to the stationarity; beyond it, as wrong.
GRADIENT_IS_WRONG = 0.1

#: The share of sum(abs(q)) over a component of the mesh that is rounding in the sum of q.
SUM_ROUNDING = 1e-12
#: A constant counts as unseen if its state is this share of the state of half its component.
#: The solves cannot tell that from zero.
UNSEEN_STATE = 1e-11
#: What takes the place of `SUM_ROUNDING` on a component whose constant is unseen.
UNSEEN_SUM_ROUNDING = 1e-10
#: The share of J that a shift by constants may gain if the misfit is not quadratic. The
#: second-order expansion that predicts the gain is then exact to rounding.
SMALL_SHIFT = 1e-12

#: The share of its terms by which an answer may miss a linear constraint.
FEASIBLE = 1e-10

#: The rounding of a misfit's value, as a share of the sizes of its terms.
MISFIT_ROUNDING = 1e-14
#: A state that is right to eleven digits leaves this share of its squared size as misfit.
ZERO_MISFIT = 1e-22
#: A jump of at most this share of the control's value is rounding.
ZERO_JUMP = 1e-9
#: The share of J by which a misfit may fall below its tangent, and still count as convex.
CONVEXITY = 1e-8
#: A certificate whose ratio is above this relies on the misfit's sign, which is then tested.
LOOSE_RATIO = 1 + 1e-4
