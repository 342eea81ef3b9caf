"""A nonlinear form on private copies of the state and the control, with its derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ...core.arrays import Floats
from ...core.compilation import compiling
from ...errors import InputError
from ...forms import blocks, dependence
from ...forms.backend import Backend, FormOptions
from ...forms.checksums import Checksums
from ...forms.conjugates import is_real_only
from ...forms.quadrature import is_exact, with_fixed_quadrature
from ...handles import CompiledForm, Form, Function, Mat
from ...linalg.lifetime import PetscObjects
from ...linalg.matrix import Matrix


class Residual:
    """A form R(y, u; v) that is linear in v. Collective, as are the methods.

    Derivatives are compiled when first asked for, and are None where they vanish. Variables have
    one letter: ``y`` is the state, ``u`` the control, and ``z`` a multiplier. In a time step,
    ``0``, ``1`` and so on are the ``previous`` states.

    Attributes:
        checksums: Its data, apart from the state and the control.
        has_control: Whether it depends on the control.
        real_only: Whether it holds only for a real state; see `forms.conjugates`.
    """

    def __init__(
        self,
        backend: Backend,
        form: Form,
        state: Function,
        control: Function,
        options: FormOptions,
        previous: Sequence[Function] = (),
    ) -> None:
        self._backend, self._options = backend, options
        space = backend.space(state, "state")
        self._comm, self._mesh = backend.comm(space), backend.mesh(space)
        self.checksums = Checksums(backend, space, [form], [state, control])
        self.has_control = dependence.contains(form, control)
        self.real_only = is_real_only(form)
        given = {"y": state, "u": control} | {str(k): old for k, old in enumerate(previous)}
        self._copies = {k: backend.new(f) for k, f in given.items() if dependence.contains(form, f)}
        self._like = state
        self._form = dependence.substitute(
            backend, form, *((given[k], f) for k, f in self._copies.items())
        )
        self._vector = backend.compile(self._form, options)
        self._derivatives: dict[str, CompiledForm | None] = {}
        self._patterns: dict[str, Mat] = {}
        self._petsc_objects: PetscObjects | None = None

    def at(self, **values: Floats) -> Residual:
        """Set some of the variables."""
        if "z" in values and "z" not in self._copies:
            self._copies["z"] = self._backend.new(self._like)
        for name, array in values.items():
            if name in self._copies:
                self._backend.write(self._copies[name], array)
        return self

    def vector(self) -> Floats:
        return self._backend.vector(self._vector)

    def gradient(self, variable: str) -> Floats | None:
        """The derivative of R(y, u; z) by a variable, as a vector."""
        compiled = self._compiled("z" + variable)
        return None if compiled is None else self._backend.vector(compiled)

    def inputs(self, variable: str) -> tuple[set[str], Checksums]:
        """The variables, and the other data, on which the derivative by a variable depends."""
        form, copies = self._derive(variable), self._copies
        forms = [] if form is None else [form]
        found = {k for k, copy in copies.items() if forms and dependence.contains(form, copy)}
        space = self._backend.space(self._like, "state")
        return found, Checksums(self._backend, space, forms, list(copies.values()))

    def assemble(self, variables: str) -> Mat | None:
        """The derivative by one variable, or that of R(y, u; z) by two of them."""
        compiled = self._compiled(variables if len(variables) == 1 else "z" + variables)
        return None if compiled is None else self.assemble_form(variables, compiled)

    def assemble_form(self, name: str, compiled: CompiledForm) -> Mat:
        """The matrix of a form that belongs to this one. Its pattern is kept under that name."""
        matrix = self._backend.matrix(compiled, self._patterns.get(name))
        # Finding a pattern takes as long as the assembly.
        if name not in self._patterns and self._backend.reuses_patterns(compiled):
            self._petsc_objects = self._petsc_objects or PetscObjects(self, self._comm, self._mesh)
            self._patterns[name] = self._petsc_objects.keep(matrix.duplicate())
        return matrix

    def release(self) -> None:
        """Free the patterns of the derivatives."""
        if self._petsc_objects is not None:
            self._petsc_objects.destroy()
        self._petsc_objects, self._patterns = None, {}

    def matrix(self, variables: str) -> Matrix | None:
        """As `assemble`."""
        matrix = self.assemble(variables)
        return None if matrix is None else Matrix.consume(self._comm, matrix, "A derivative of F")

    def _compiled(self, variables: str) -> CompiledForm | None:
        if variables not in self._derivatives:
            with compiling():
                form = self._derive(variables)
                compiled = None if form is None else self._backend.compile(form, self._options)
            self._derivatives[variables] = compiled
        return self._derivatives[variables]

    def _derive(self, variables: str) -> Form | None:
        """A leading ``z`` puts the multiplier in the place of the test function."""
        backend, form = self._backend, self._form
        if variables.startswith("z"):
            form, variables = dependence.action(backend, form, self._copies["z"]), variables[1:]
        for name in variables:
            if form is None or name not in self._copies:
                return None
            form = dependence.derivative(backend, form, self._copies[name])
        return form


class SplitForm(NamedTuple):
    """A user's PDE: either ``a(y, v) = load(v)``, or where it is not linear in y, ``whole = 0``."""

    a: Form | None
    load: Form | None
    whole: Form | None


def split_form(backend: Backend, F: Form, state: Function, options: FormOptions) -> SplitForm:
    """Take a residual or an equation apart, with the quadrature of the user's own solver."""
    space = backend.space(state, "state")
    if hasattr(F, "lhs") and hasattr(F, "rhs"):
        left, right = F.lhs, None if dependence.is_zero(backend, F.rhs) else F.rhs
        if right is not None:
            right = dependence.read_form(backend, right, 1, space, "The right-hand side of F")
        rank = 2 if isinstance(left, backend.ufl.Form) and blocks.rank(left) == 2 else 1
        left = dependence.read_form(backend, left, rank, space, "The left-hand side of F")
        if rank == 2:
            if not any(
                form is not None and dependence.contains(form, state) for form in (left, right)
            ):
                return SplitForm(with_fixed_quadrature(backend, left, options), right, None)
            left = dependence.action(backend, left, state)
        F = left if right is None else left - right
    F = dependence.read_residual(backend, F, space, "F")
    degree = dependence.degree(backend, F, [state])
    if degree == 0:
        raise InputError(
            "F does not contain the state. Write the residual in the very function that is passed "
            "as state=, or give an equation a == L with a trial function."
        )
    F = with_fixed_quadrature(backend, F, options)
    if degree > 1:
        return SplitForm(None, None, F)
    return SplitForm(dependence.derivative(backend, F, state), _load(backend, F, state), None)


def _load(backend: Backend, F: Form, state: Function) -> Form:
    """What a residual that is affine in the state has without it, with the sign changed."""
    ufl = backend.ufl
    try:
        if blocks.is_blocked(F):
            return -ufl.replace(F, {part: ufl.classes.Zero(part.ufl_shape) for part in state})
        return ufl.rhs(ufl.replace(F, {state: ufl.TrialFunction(state.ufl_function_space())}))
    except Exception:  # UFL cannot part the two within a conditional or a list.
        return -dependence.substitute(backend, F, (state, backend.new(state)))


def same_form(backend: Backend, first: Form, second: Form) -> bool:
    """Whether two forms assemble to the same, whatever the values of their data.

    A residual's quadrature degree depends on its load, so those of exact integrals may differ.
    """

    def identity(form: Form) -> tuple[object, ...]:
        data = *form.coefficients(), *getattr(form, "constants", tuple)()
        places = [(i.ufl_domain(), id(i.subdomain_data())) for i in form.integrals()]
        return form.signature(), [*map(id, data)], places

    def without_exact_degrees(form: Form) -> Form:
        exact = {"quadrature_degree": "exact"}
        return backend.ufl.Form(
            [i.reconstruct(metadata=exact) if is_exact(backend, i) else i for i in form.integrals()]
        )

    if first is second or identity(first) == identity(second):
        return True
    return identity(without_exact_degrees(first)) == identity(without_exact_degrees(second))
