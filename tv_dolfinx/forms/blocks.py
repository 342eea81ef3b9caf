"""Several functions as one unknown, and forms on the product of their spaces.

The values of a `BlockFunction` are each rank's owned dofs of its parts, laid end to end, as in
DOLFINx's block vectors. A blocked form is an ordinary UFL form in which each integral belongs to
one block, and each test or trial function has a `Part` that says to which.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from ..errors import InputError
from ..handles import Constant, Expression, Form, Function, Space
from ..parallel.numbering import Numbering
from .backend import Backend

_ORIGINAL = "tv_dolfinx_original"


class BlockFunction(tuple[Function, ...]):
    """Functions that are one unknown. To users it is a tuple."""

    def like(self, functions: Iterable[Function]) -> BlockFunction:
        """A block function of this type, made of other parts."""
        other = type(self)(functions)
        vars(other).update(vars(self))
        return other


class Controls(BlockFunction):
    """Several controls, or one of which each rank has a copy, such as a function of time.

    Attributes:
        comm: The problem's ranks. The root owns the dofs of a part that each rank has a copy of.
        listed: Whether the user gave a list.
    """

    comm: MPI.Comm
    listed: bool


@dataclass(frozen=True)
class BlockSpace:
    """The space of a `BlockFunction`, and the ranks that share it."""

    parts: tuple[Space, ...]
    comm: MPI.Comm = field(compare=False)


class Part(int):
    """The number of a test or trial function's block. A form may lack the other blocks."""

    whole: BlockSpace

    # UFL shares what compares equal, and would swap this for a plain number.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Part) and int(self) == int(other) and self.whole == other.whole

    __hash__ = int.__hash__


def joined(given: Any) -> Function:
    """A user's function, or their list of functions as one."""
    plain = isinstance(given, list | tuple) and not isinstance(given, BlockFunction)
    return BlockFunction(given) if plain else given


def is_listed(function: Function) -> bool:
    """Whether the user gave a list for this function."""
    return isinstance(function, BlockFunction) and getattr(function, "listed", True)


def shown(function: Function) -> Function:
    """A function as the user gave it: itself, or a tuple for a list."""
    return function if is_listed(function) else parts(function)[0]


def same(first: Function, second: Function) -> bool:
    """Whether two functions are, or consist of, the very same ones."""
    return list(map(id, parts(first))) == list(map(id, parts(second)))


def require_distinct(function: BlockFunction, name: str) -> None:
    """Refuse a list that is empty, or that has a function twice."""
    if not function:
        raise InputError(f"{name} must be a function or a list of them, but is an empty list.")
    if len({id(original_of(part)) for part in function}) < len(function):
        raise InputError(f"{name} holds one function twice. Each part needs its own.")


def stand_in_for(original: Any, constant: Constant) -> None:
    """Let a constant of the stack take the place of a tape's number among the controls.

    The backend then reads and writes the values of the original, unless that is a float.
    """
    setattr(constant, _ORIGINAL, original)


def original_of(part: Function) -> Any:
    """The tape's number for which a constant stands in. Anything else is returned as it is."""
    return getattr(part, _ORIGINAL, part)


def holder_of(part: Function) -> Function:
    """The function or constant that holds the values of a part."""
    original = original_of(part)
    return part if isinstance(original, float) else original


def is_copied(backend: Backend, part: Space, whole: Space) -> bool:
    """Whether each of several ranks has its own copy of a part."""
    return backend.comm(part).size < backend.comm(whole).size


def numbering(backend: Backend, function: Function) -> Numbering:
    """Where the dofs of a function's parts are among those of the whole. Collective."""
    space = backend.space(function, "function")
    return Numbering(backend.comm(space), backend.sizes(space))


def parts(*functions: Function) -> list[Function]:
    """The stack's own functions that some functions consist of."""
    return [p for f in functions for p in (f if isinstance(f, BlockFunction) else [f])]


def spaces(space: Space) -> tuple[Space, ...]:
    """The stack's own spaces that a space consists of."""
    return space.parts if isinstance(space, BlockSpace) else (space,)


def arguments(backend: Backend, space: Space, number: int) -> list[Expression]:
    """The test (0) or trial (1) function of each part of a space."""
    if not isinstance(space, BlockSpace):
        return [backend.ufl.Argument(space, number)]
    labels = [Part(index) for index in range(len(space.parts))]
    for label in labels:
        label.whole = space
    return [backend.ufl.Argument(space.parts[label], number, label) for label in labels]


def whole_space(argument: Expression) -> Space:
    """The space that a test or trial function stands for, or for a part of."""
    part = argument.part()
    return part.whole if isinstance(part, Part) else argument.ufl_function_space()


def rank(form: Form) -> int:
    """0 for a functional, 1 for a linear form and 2 for a bilinear one."""
    return len({argument.number() for argument in form.arguments()})


def is_blocked(form: Form) -> bool:
    return any(isinstance(argument.part(), Part) for argument in form.arguments())


def pieces(backend: Backend, form: Form) -> list[Form]:
    """One form for each block and each mesh, in the same order on all ranks."""
    groups: dict[Any, list[Any]] = {}
    for integral in form.integrals():
        if not isinstance(integral.integrand(), backend.ufl.classes.Zero):
            block = tuple((a.number(), a.part()) for a in backend.ufl.Form([integral]).arguments())
            groups.setdefault((block, integral.ufl_domain()), []).append(integral)
    return [backend.ufl.Form(integrals) for integrals in groups.values()]


def summed(backend: Backend, forms: Iterable[Form]) -> Form:
    return backend.ufl.Form([integral for form in forms for integral in form.integrals()])


def alike(first: Space, second: Space) -> bool:
    """Whether two of the stack's spaces have one element and one mesh, and so the same dofs."""
    same_element = first.ufl_element() == second.ufl_element()
    return bool(same_element and first.ufl_domain() == second.ufl_domain())


def read_blocked(backend: Backend, given: Any, order: int, space: BlockSpace, name: str) -> Form:
    """A user's form on a ``MixedFunctionSpace``, or lists of forms, as a blocked form.

    Args:
        backend: The FEniCS stack.
        given: The user's argument.
        order: The rank that it must have.
        space: The state's space.
        name: The argument's name.
    """
    ufl = backend.ufl
    if isinstance(given, ufl.Form):
        if rank(given) != order or any(a.part() is None for a in given.arguments()):
            raise InputError(_usage(name, order, space))
        for argument in given.arguments():
            _require_fit(argument, int(argument.part()), space, name)
        if is_blocked(given):  # Another experiment's.
            return given
        blocks, complete = _split(backend, given, order, space), True
    else:
        blocks, complete = _entries(given, order, space, name)
    labelled = [arguments(backend, space, number) for number in range(order)]
    forms = []
    for place, block in blocks.items():
        if block is None or isinstance(block, ufl.ZeroBaseForm) or _is_empty(backend, block):
            continue
        label = name + "".join(f"[{index}]" for index in place)
        if not isinstance(block, ufl.Form) or not len(block.arguments()) == rank(block) == order:
            raise InputError(
                f"{label} must be None or a UFL {_KINDS[order]}, with its measure and not "
                f"compiled; got {type(block).__name__}."
            )
        mapping = {}
        for argument, index, own in zip(block.arguments(), place, labelled, strict=True):
            # `ufl.extract_blocks` leaves out the last blocks if they are zero.
            if argument.part() is None and not complete:
                raise InputError(_usage(name, order, space))
            _require_fit(argument, index, space, label)
            mapping[argument] = own[index]
        forms.append(ufl.replace(block, mapping))
    if not complete:
        _require_nothing_dropped(backend, blocks, order, space, name)
    if not forms:
        raise InputError(f"All blocks of {name} are zero.")
    return summed(backend, forms)


_KINDS = {1: "linear form", 2: "bilinear form"}


def _is_empty(backend: Backend, block: Any) -> bool:
    if isinstance(block, backend.ufl.Form):
        return all(isinstance(i.integrand(), backend.ufl.classes.Zero) for i in block.integrals())
    return isinstance(block, int | float) and block == 0


def _split(
    backend: Backend, form: Form, order: int, space: BlockSpace
) -> dict[tuple[int, ...], Any]:
    """Every block of a form on a ``MixedFunctionSpace``, by its place.

    ``ufl.extract_blocks`` of UFL 2024.2 counts the parts that occur, and so may drop the last ones.
    """
    algorithms = backend.ufl.algorithms
    expanded = algorithms.expand_derivatives(form)
    splitter = algorithms.formsplitter.FormSplitter()
    places = itertools.product(range(len(space.parts)), repeat=order)
    blocks = {place: splitter.split(expanded, *place) for place in places}
    return {place: block for place, block in blocks.items() if rank(block) == order}


def _require_nothing_dropped(
    backend: Backend, blocks: dict[tuple[int, ...], Any], order: int, space: BlockSpace, name: str
) -> None:
    """Refuse short lists from which this release's ``ufl.extract_blocks`` may have lost a block.

    It loses one only of a form that skips a part, which then has no entry in the lists.
    """
    present = {index for place, block in blocks.items() if block is not None for index in place}
    if len(present) ** order == len(blocks):
        return
    ufl, last = backend.ufl, len(space.parts) - 1
    test = ufl.Argument(space.parts[last], 0, last)
    probe = test[(0,) * len(test.ufl_shape)] * ufl.dx(domain=space.parts[last].ufl_domain())
    if len(ufl.extract_blocks(probe)) < len(space.parts):
        raise InputError(
            f"{name} has fewer blocks than state has functions, and ufl.extract_blocks of UFL "
            f"{ufl.__version__} drops blocks from a form that skips a part. Pass the form itself."
        )


def _entries(
    given: Any, order: int, space: BlockSpace, name: str
) -> tuple[dict[tuple[int, ...], Any], bool]:
    """The entries of nested lists by their place, and whether no list is short."""
    entries: dict[tuple[int, ...], Any] = {(): given}
    complete = True
    for _ in range(order):
        for row in entries.values():
            if not isinstance(row, list | tuple) or len(row) > len(space.parts):
                raise InputError(_usage(name, order, space))
            complete &= len(row) == len(space.parts)
        entries = {(*at, i): entry for at, row in entries.items() for i, entry in enumerate(row)}
    return entries, complete


def _usage(name: str, order: int, space: BlockSpace) -> str:
    count = len(space.parts)
    lists = f"a list of {count} " + (f"lists of {count} " if order == 2 else "")
    return (
        f"state is a list of {count} functions, so {name} must be a {_KINDS[order]} on a "
        f"ufl.MixedFunctionSpace of their spaces, or {lists}such forms, with None for zero."
    )


def _require_fit(argument: Expression, index: int, space: BlockSpace, name: str) -> None:
    own, role = argument.ufl_function_space(), ("test", "trial")[argument.number()]
    if index >= len(space.parts):
        raise InputError(
            f"{name} has a {role} function of part {index}, but state has only "
            f"{len(space.parts)} functions."
        )
    # Among clones of one space, a mix-up would move the Dirichlet conditions to another part.
    elsewhere = own != space.parts[index] and own in space.parts
    misplaced = argument.part() is not None and int(argument.part()) != index
    if elsewhere or misplaced or not alike(own, space.parts[index]):
        raise InputError(
            f"A {role} function of {name} is not in the space of state[{index}]. The state's "
            "functions must be in the order of the blocks."
        )
