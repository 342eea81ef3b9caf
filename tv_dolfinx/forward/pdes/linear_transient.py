"""The forward map of a time-dependent linear PDE."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from ...forms.backend import FormOptions
from ...handles import KSP, Constant, DirichletBC, EntityMaps, Form, Function, Options, Span
from ...interface.read_once import note
from ..equations.operator import SolverOptions
from ..state_map import AffineBuiltInMap
from ..time.clock import Storage
from ..time.initial import Initial
from .factorised import BuiltInPDE
from .theta_forms import Timing, TransientMap


class TransientPDE(BuiltInPDE[TransientMap], AffineBuiltInMap[TransientMap]):
    """The theta scheme for ``m(dy/dt, v) + a(y, v) = L(u; v)`` from t = 0. Collective.

    A control is a source in ``L``, the initial value, or both; or it is a function of time that
    scales a load. The misfit may contain ``state``, which is the solution at the final time
    ``steps * dt``, and any snapshots from `at`. Only those states are stored.

    Args:
        m: The bilinear form of the time derivative.
        a: The bilinear form of the spatial operator.
        L: A linear form that is affine in the control, or None for no source.
        state: The function that receives the final state, or a list as for `LinearPDE`.
        control: A DG0 function, or a list of them.
        dt: The time step.
        steps: The number of steps.
        theta: 1 for implicit Euler, 0.5 for Crank-Nicolson, 0 for explicit Euler.
        initial: A UFL expression that is affine in the control, such as ``u``, a function or a
            number; a Python function of the position, which is interpolated once; or an array of
            the owned dofs. It is L2-projected onto the state's space, with ``bcs``. For a list
            of functions it is a list too, with None for zero. By default all free dofs are zero.
        profile: A function of time that multiplies the control in ``L``; one by default.
        bcs: The Dirichlet conditions.
        nullspace: As for `LinearPDE`, for what neither ``m`` nor ``a`` sees, such as the constant
            pressure of an enclosed flow.
        petsc_options: As for `LinearPDE`.
        petsc_options_prefix: As for `LinearPDE`.
        form_compiler_options: As for `LinearPDE`.
        jit_options: As for `LinearPDE`.
        entity_maps: As for `LinearPDE`. With a control on a submesh, give ``initial`` as the linear
            form ``u * v * dx(tag)``.
        near_nullspace: As for `LinearPDE`.
        configure_ksp: As for `LinearPDE`. The KSP that projects ``initial`` is passed to it too.
        schedules: ``{u: load}`` adds ``u(t) * load`` to ``L``, for a control u on an interval mesh
            of times that covers the run, and a linear form. u is integrated exactly over each
            step. Its mesh is on the state's ranks, or on ``MPI.COMM_SELF``.
        time: A scalar ``fem.Constant`` that stands for the time in the loads and in ``initial``.
        update: A function of the time that sets functions and constants in the loads and in
            ``bcs``. It is called on all ranks, after ``time`` is set, and many times for each time.
            These data, like ``time``, have their old values afterwards. One that reads the state or
            the control is refused.
    """

    _storage: Storage

    def __init__(
        self,
        m: Form,
        a: Form,
        L: Form | None = None,
        *,
        state: Function,
        control: Function,
        dt: float,
        steps: int,
        theta: float = 1.0,
        initial: Initial | None = None,
        profile: Callable[[float], float] | None = None,
        bcs: Sequence[DirichletBC] | None = None,
        nullspace: Span | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
        entity_maps: EntityMaps | None = None,
        near_nullspace: Span | None = None,
        configure_ksp: Callable[[KSP], object] | None = None,
        schedules: Mapping[Function, Form] | None = None,
        time: Constant | None = None,
        update: Callable[[float], object] | None = None,
    ) -> None:
        options = FormOptions(form_compiler_options, jit_options, entity_maps)
        solver_options = SolverOptions(
            petsc_options, petsc_options_prefix, nullspace, near_nullspace, configure_ksp
        )
        timing = Timing(dt, steps, theta, initial, profile, schedules, time, update)
        inner = TransientMap(
            self._backend,
            m,
            a,
            L,
            state,
            control,
            bcs,
            options,
            solver_options,
            timing,
            self._storage,
        )
        self._hold(inner)
        note(self, dt=dt, theta=theta)

    def at(self, time: float) -> Function:
        """The function that stands for the state at ``time``, a multiple of ``dt``. Collective.

        Use it in the misfit, or read it. Like ``state``, it holds the solution of the last solve
        or run, even if the control has been changed since. Before the first, it holds that of the
        control's present values. A time that was not stored is computed now.
        """
        note(self, time=time)
        return self._inner.at(time)
