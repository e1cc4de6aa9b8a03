"""The ways in which a run can fail, with SciPy's status code and what the user is told."""

from __future__ import annotations

from typing import NamedTuple

SUCCESS, LIMIT, NO_PROGRESS, NOT_FINITE, INFEASIBLE, CALLBACK = 0, 1, 2, 3, 4, 99  # SciPy's codes


class Status(NamedTuple):
    """A status code, a name and a message. A failure's gives the likely cause and the remedy."""

    code: int
    name: str
    message: str
    constraint: int | None = None  # the place of the constraint that is to blame, if one is

    @property
    def success(self) -> bool:
        return self.code == SUCCESS

    def format(self, **details: object) -> Status:
        """Return the status with the blanks in its message filled in."""
        return self._replace(
            name=self.name.format(**details), message=self.message.format(**details)
        )


MAXITER = Status(
    LIMIT,
    "maxiter",
    "Maximum number of iterations has been exceeded. Raise maxiter, or start again from x.",
)
OUT_OF = Status(
    LIMIT, "{name}", "The limit {name} was reached. Raise {name}, or start again from x."
)
CREEPING = Status(
    LIMIT,
    "creeping",
    "The run was ended because it only creeps: the latter half of its calls lowered f by "
    "{gain:.1e}. Some variables may be diverging, or f may have a kink. To go on, give maxiter.",
)
STOPPED = Status(CALLBACK, "callback", "`callback` raised `StopIteration`.")
BAD_START = Status(
    NOT_FINITE,
    "not finite at x0",
    "{what} is NaN or infinite at x0. Start from a point where it is finite.",
)
BAD_HESSIAN = Status(
    NOT_FINITE,
    "Hessian not finite",
    "The Hessian is NaN or infinite at x. Check hess or hessp, or use a method that needs neither, "
    "such as course_bfgs.",
)
UNBOUNDED = Status(
    NO_PROGRESS,
    "unbounded",
    "f appears to be unbounded below, or to fall for ever towards a limit: it reached "
    "{value:.3g} with |x| at {size:.3g}. Check the sign of f, add bounds, or start elsewhere.",
)
WRONG_JAC = Status(
    NO_PROGRESS,
    "wrong jac",
    "jac disagrees with fun: along one direction jac gives the slope {claimed:.3g}, but fun shows "
    "{shown:.3g}. Find the fault with check_derivatives, or leave jac out.",
)
SADDLE = Status(
    NO_PROGRESS,
    "saddle",
    "x is a saddle point or a maximum: f falls along a direction of negative curvature. Start "
    "elsewhere, or turn textbook off and leave modification at its default.",
)
INFLECTION = SADDLE._replace(
    message="x is a saddle point: the slope vanishes there, and f falls a little further on. "
    "Start elsewhere, or turn textbook off and leave modification at its default."
)
NOT_DEFINITE = Status(
    NO_PROGRESS,
    "Hessian not definite",
    "The Hessian is not positive definite, so the unmodified Newton step is undefined or does not "
    "lead to a minimiser. Start elsewhere, or leave modification at its default.",
)
NOISY = Status(
    NO_PROGRESS,
    "too noisy",
    "No lower point was found, because f is noisy: its values have errors of about {noise:.1e}. "
    "Compute f more accurately, or use a method for noisy functions.",
)
STUCK = Status(
    NO_PROGRESS,
    "no progress",
    "No lower point was found, although the gradient norm is {norm:.1e}. f may have a kink, a "
    "jump or the edge of its domain at x, or be very badly scaled. Smooth f, add bounds, or "
    "rescale x.",
)
INCONSISTENT = Status(
    INFEASIBLE,
    "infeasible",
    "The equality constraints are inconsistent, so the problem is infeasible: at the point that "
    "fits them best, {detail}. Correct or remove the rows that conflict.",
)
WRONG_JACOBIAN = Status(
    NO_PROGRESS,
    "wrong jac",
    "The jac of {name} disagrees with its fun. Find the fault with check_derivatives, or leave "
    "that jac out.",
)
DEGENERATE = Status(
    NO_PROGRESS,
    "degenerate",
    "No KKT point was found: the multipliers grow without bound, because the gradients of the "
    "active constraints are dependent. x is feasible and may still be a minimiser. State the "
    "constraints another way, or start elsewhere.",
)
NO_FEASIBLE_POINT = Status(
    INFEASIBLE,
    "infeasible",
    "The problem appears to be infeasible. At the least infeasible point found, the most violated "
    "are {detail}. Check these constraints and the bounds, or start elsewhere.",
)
